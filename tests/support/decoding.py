"""Decoding one value, as a job with these input options would."""

from harness.jobs import make_job
from ksketch.core.values import plain
from ksketch.decoding.decoder import Decoder
from ksketch.decoding.record import PlainRecord


def decoder_of(limits=None, **options):
    job = make_job({"s": {}}, input=options, limits=limits or {})
    decoder = Decoder(job.input, job.limits)
    return lambda value: plain(decoder.events(value, PlainRecord(value, 0)))
