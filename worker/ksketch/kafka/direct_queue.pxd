from libc.stdint cimport int32_t, int64_t

cdef extern from "ksketch/kafka/direct_queue.h" nogil:
    ctypedef struct KafkaMessage:
        int error
        void* topic
        int32_t partition
        void* value
        size_t value_size
        void* key
        size_t key_size
        int64_t offset

    ctypedef struct KeptError:
        int code
        char reason[512]

    int take_errors(KeptError** errors)
    bint find_functions(const char* path)
    void* take_newest_client()

    void* rd_kafka_conf_new()
    int rd_kafka_conf_set(void* settings, const char* name, const char* value, char* problem, size_t size)
    void rd_kafka_conf_destroy(void* settings)
    void* rd_kafka_queue_new(void* client)
    void* rd_kafka_queue_get_partition(void* client, const char* topic, int32_t partition)
    void rd_kafka_queue_forward(void* source, void* destination)
    void rd_kafka_queue_destroy(void* queue)
    Py_ssize_t rd_kafka_consume_batch_queue(void* queue, int timeout_ms, KafkaMessage** messages, size_t most)
    const char* rd_kafka_topic_name(const void* topic)
    const char* rd_kafka_message_errstr(const KafkaMessage* message)
    int64_t rd_kafka_message_timestamp(const KafkaMessage* message, int* type)
    int32_t rd_kafka_message_leader_epoch(const KafkaMessage* message)
    int rd_kafka_message_headers(const KafkaMessage* message, void** headers)
    int rd_kafka_header_get_all(const void* headers, size_t index, const char** name, const void** value, size_t* size)
    void rd_kafka_message_destroy(KafkaMessage* message)

cdef enum:
    AT_ONCE = 256  # So many messages stay in the processor's cache until they have been copied and destroyed.

ctypedef KafkaMessage* Messages[AT_ONCE]
