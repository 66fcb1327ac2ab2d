import com.google.protobuf.*;
import io.apicurio.registry.serde.avro.AvroKafkaSerializer;
import io.apicurio.registry.serde.protobuf.ProtobufKafkaSerializer;
import java.nio.file.*;
import java.util.*;
import org.apache.avro.Schema;
import org.apache.avro.generic.*;
import org.apache.avro.io.DecoderFactory;
import org.apache.kafka.clients.producer.*;
import org.apache.kafka.common.serialization.*;

/**
 * Sends messages through Apicurio's own serializers. The arguments are the brokers, the registry, an Avro schema, a
 * Protobuf descriptor and a plan. Each line of the plan has a topic, a format, a body in base64, and settings.
 */
public class Producer {
    public static void main(String[] given) throws Exception {
        var avro = new GenericDatumReader<GenericRecord>(new Schema.Parser().parse(Path.of(given[2]).toFile()));
        var file = DescriptorProtos.FileDescriptorProto.parseFrom(Files.readAllBytes(Path.of(given[3])));
        var imports = new Descriptors.FileDescriptor[] {TimestampProto.getDescriptor()};
        var proto = Descriptors.FileDescriptor.buildFrom(file, imports).findMessageTypeByName("Reading");
        var producers = new HashMap<String, KafkaProducer<byte[], Object>>();
        for (String line : Files.readAllLines(Path.of(given[4]))) {
            var words = List.of(line.split(" "));
            boolean isAvro = words.get(1).equals("avro");
            var producer = producers.computeIfAbsent(words.get(1) + words.subList(3, words.size()), key -> {
                var settings = new Properties();
                settings.put("bootstrap.servers", given[0]);
                settings.put("key.serializer", ByteArraySerializer.class);
                settings.put("value.serializer", isAvro ? AvroKafkaSerializer.class : ProtobufKafkaSerializer.class);
                settings.put("apicurio.registry.url", given[1]);
                settings.put("apicurio.registry.auto-register", "true");
                for (String setting : words.subList(3, words.size()))
                    settings.put("apicurio.registry." + setting.split("=")[0], setting.split("=")[1]);
                return new KafkaProducer<>(settings);
            });
            byte[] body = Base64.getDecoder().decode(words.get(2));
            Object value = isAvro
                ? avro.read(null, DecoderFactory.get().binaryDecoder(body, null))
                : DynamicMessage.parseFrom(proto, body);
            producer.send(new ProducerRecord<>(words.get(0), value)).get();
        }
        producers.values().forEach(KafkaProducer::close);
        System.exit(0);
    }
}
