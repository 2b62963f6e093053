/* Asks the processor to start loading memory that will soon be needed. Any address is safe. */
#ifndef STREAMSKETCH_CORE_PREFETCH_H
#define STREAMSKETCH_CORE_PREFETCH_H

#ifdef _MSC_VER
#define prefetch(address) ((void)0)
#else
#define prefetch __builtin_prefetch
#endif

#endif
