import java.io.File;
import java.io.IOException;
import java.util.List;
import org.apache.avro.Schema;
import org.apache.avro.generic.GenericData;
import org.apache.avro.generic.GenericDatumReader;
import org.apache.avro.generic.GenericRecord;
import org.apache.avro.io.BinaryDecoder;
import org.apache.avro.io.DecoderFactory;

/** Avro's fast reader. It skips the fields that the job does not need, and reuses its decoder and record. */
final class AvroRequests implements StandardJob.Reader {
    private static final List<String> WANTED = List.of("ts", "endpoint", "latency_ms", "user", "ip");

    private final GenericDatumReader<GenericRecord> reader;
    private final StandardJob.Request request = new StandardJob.Request();
    private BinaryDecoder decoder;
    private GenericRecord record;

    AvroRequests(String schemaFile) throws IOException {
        Schema written = new Schema.Parser().parse(new File(schemaFile));
        List<Schema.Field> fields = WANTED.stream().map(written::getField)
            .map(field -> new Schema.Field(field, field.schema())).toList();
        Schema wanted = Schema.createRecord(written.getName(), null, null, false, fields);
        reader = new GenericDatumReader<>(written, wanted, new GenericData().setFastReaderEnabled(true));
    }

    @Override public StandardJob.Request read(byte[] value) throws IOException {
        decoder = DecoderFactory.get().binaryDecoder(value, decoder);
        record = reader.read(record, decoder);
        request.ts = (Long) record.get(0);
        request.endpoint = record.get(1).toString();
        request.latency_ms = (Double) record.get(2);
        request.user = record.get(3).toString();
        request.ip = record.get(4).toString();
        return request;
    }
}
