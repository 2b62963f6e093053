/* The few public functions of librdkafka that direct reading needs, and a plugin that learns a client's handle.

They are looked up at run time in the library that confluent-kafka has loaded, so building needs no librdkafka. */
#ifndef KSKETCH_KAFKA_DIRECT_QUEUE_H
#define KSKETCH_KAFKA_DIRECT_QUEUE_H

#include <Python.h>
#include <stdint.h>
#include <stdio.h>

/* rd_kafka_message_t, whose layout is part of librdkafka's stable interface. */
typedef struct {
    int error;
    void* topic;
    int32_t partition;
    void* value;
    size_t value_size;
    void* key;
    size_t key_size;
    int64_t offset;
    void* reserved;
} KafkaMessage;

typedef int OnNew(void* client, const void* settings, void* opaque, char* problem, size_t problem_size);
typedef void OnError(void* client, int code, const char* reason, void* opaque);

typedef struct {
    int code;
    char reason[512];
} KeptError;

static void* (*rd_kafka_conf_new)(void);
static int (*rd_kafka_conf_set)(void* settings, const char* name, const char* value, char* problem, size_t size);
static void (*rd_kafka_conf_set_error_cb)(void* settings, OnError* on_error);
static void (*rd_kafka_conf_destroy)(void* settings);
static int (*rd_kafka_conf_interceptor_add_on_new)(void* settings, const char* name, OnNew* on_new, void* opaque);
static void* (*rd_kafka_queue_new)(void* client);
static void* (*rd_kafka_queue_get_partition)(void* client, const char* topic, int32_t partition);
static void (*rd_kafka_queue_forward)(void* source, void* destination);
static void (*rd_kafka_queue_destroy)(void* queue);
static Py_ssize_t (*rd_kafka_consume_batch_queue)(void* queue, int timeout_ms, KafkaMessage** messages, size_t most);
static const char* (*rd_kafka_topic_name)(const void* topic);
static const char* (*rd_kafka_message_errstr)(const KafkaMessage* message);
static int64_t (*rd_kafka_message_timestamp)(const KafkaMessage* message, int* type);
static int32_t (*rd_kafka_message_leader_epoch)(const KafkaMessage* message);
static int (*rd_kafka_message_headers)(const KafkaMessage* message, void** headers);
static int (*rd_kafka_header_get_all)(const void* headers, size_t index, const char** name, const void** value, size_t* size);
static void (*rd_kafka_message_destroy)(KafkaMessage* message);

#ifdef __linux__
#include <dlfcn.h>

#define FIND(name) (*(void**)&name = dlsym(library, #name))

/* `path` is of a library that is loaded already, and that holds librdkafka or links to it. */
static int find_functions(const char* path) {
    void* library = dlopen(path, RTLD_LAZY | RTLD_NOLOAD);
    return library && FIND(rd_kafka_conf_new) && FIND(rd_kafka_conf_set) && FIND(rd_kafka_conf_destroy) &&
           FIND(rd_kafka_conf_interceptor_add_on_new) && FIND(rd_kafka_queue_new) &&
           FIND(rd_kafka_queue_get_partition) && FIND(rd_kafka_queue_forward) && FIND(rd_kafka_queue_destroy) &&
           FIND(rd_kafka_consume_batch_queue) && FIND(rd_kafka_topic_name) && FIND(rd_kafka_message_errstr) &&
           FIND(rd_kafka_message_timestamp) && FIND(rd_kafka_message_headers) && FIND(rd_kafka_header_get_all) &&
           FIND(rd_kafka_message_leader_epoch) && FIND(rd_kafka_message_destroy) && FIND(rd_kafka_conf_set_error_cb);
}

/* Some of a partition's errors, such as that it is gone, go to the error callback from within the batch call.
confluent-kafka's callback aborts the process unless one of its own calls is under way, so this one takes its place.
It runs on the thread that reads. Of a burst it keeps the first errors, since the rest repeat them. */
#define MOST_ERRORS 16
static __thread KeptError kept_errors[MOST_ERRORS];
static __thread int kept_error_count;

static void on_error(void* client, int code, const char* reason, void* opaque) {
    if (kept_error_count == MOST_ERRORS) return;
    KeptError* kept = &kept_errors[kept_error_count++];
    kept->code = code;
    snprintf(kept->reason, sizeof kept->reason, "%s", reason);
}

static int take_errors(KeptError** errors) {
    int count = kept_error_count;
    *errors = kept_errors;
    kept_error_count = 0;
    return count;
}

/* librdkafka calls `on_new` on the thread that is making the client. */
static __thread void* newest_client;

static int on_new(void* client, const void* settings, void* opaque, char* problem, size_t problem_size) {
    /* Not in `conf_init`: confluent-kafka sets its callback after it has loaded the plugins. */
    rd_kafka_conf_set_error_cb((void*)settings, on_error);
    newest_client = client;
    kept_error_count = 0;
    return 0;
}

/* The entry point of a library in `plugin.library.paths`. */
__attribute__((visibility("default"))) int conf_init(void* settings, void** opaque, char* problem, size_t size) {
    if (!rd_kafka_conf_interceptor_add_on_new) return -1;
    return rd_kafka_conf_interceptor_add_on_new(settings, "ksketch", on_new, NULL);
}

static void* take_newest_client(void) {
    void* client = newest_client;
    newest_client = NULL;
    return client;
}
#else
#define find_functions(path) 0
#define take_newest_client() NULL
#define take_errors(errors) 0
#endif

#endif
