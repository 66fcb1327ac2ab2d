import com.alibaba.fastjson2.JSONReader;
import java.nio.ByteBuffer;
import java.time.Duration;
import java.time.Instant;
import java.util.Map;
import java.util.Properties;
import java.util.UUID;
import java.util.concurrent.atomic.LongAdder;
import org.apache.kafka.common.serialization.Deserializer;
import org.apache.kafka.common.serialization.Serde;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.KeyValue;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.KStream;
import org.apache.kafka.streams.kstream.Materialized;
import org.apache.kafka.streams.kstream.Produced;
import org.apache.kafka.streams.kstream.TimeWindows;
import org.apache.kafka.streams.processor.api.Processor;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.api.Record;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.Stores;

/**
 * Kafka Streams: the event-time mean per grid cell of a topic that is keyed by cell, so nothing is repartitioned.
 * Arguments: windows|processor BROKER TOPIC OUTPUT MESSAGES.
 *
 * <p>`windows` is the library's own windowed aggregation. `processor` keeps one open window for each cell by hand, which
 * is faster, but right only while each cell's readings come in order.
 *
 * <p>Tuned: a thread for each core, stores in memory behind the record cache, binary state, a streaming JSON parser,
 * cached times, large fetches and batches, and it stops at the last message with no timeout. Changelogs stay on, since
 * they are its recovery.
 */
public final class GridMeans {
  private static final Duration TICK = Duration.ofMinutes(5);

  record Reading(long time, double value) {}

  record Total(long start, double sum, long count) {
    Total plus(Reading reading) {
      return new Total(start, sum + reading.value, count + 1);
    }

    String mean(long start) {
      return "{\"start\":" + start + ",\"mean\":" + sum / count + "}";
    }
  }

  private static final Serde<Total> TOTALS =
      Serdes.serdeFrom(
          (topic, total) -> ByteBuffer.allocate(24).putLong(total.start).putDouble(total.sum).putLong(total.count).array(),
          (topic, bytes) -> {
            ByteBuffer buffer = ByteBuffer.wrap(bytes);
            return new Total(buffer.getLong(), buffer.getDouble(), buffer.getLong());
          });

  static final class Readings implements Deserializer<Reading> {
    private record Time(String text, long millis) {}

    private static final ThreadLocal<Time> LAST = ThreadLocal.withInitial(() -> new Time("", 0));

    @Override
    public Reading deserialize(String topic, byte[] bytes) {
      long time = -1;
      double value = Double.NaN;
      try (JSONReader json = JSONReader.of(bytes)) {
        json.nextIfObjectStart();
        while (!json.nextIfObjectEnd()) {
          switch (json.readFieldName()) {
            case "time" -> time = millis(json.readString());
            case "value" -> value = json.readDoubleValue();
            default -> json.skipValue();
          }
        }
      }
      return new Reading(time, value);
    }

    private static long millis(String text) {
      Time last = LAST.get();
      if (!last.text.equals(text)) {
        LAST.set(last = new Time(text, Instant.parse(text).toEpochMilli()));
      }
      return last.millis;
    }
  }

  static final class OpenWindow implements Processor<String, Reading, String, String> {
    private ProcessorContext<String, String> context;
    private KeyValueStore<String, Total> totals;

    @Override
    public void init(ProcessorContext<String, String> context) {
      this.context = context;
      totals = context.getStateStore("totals");
    }

    @Override
    public void process(Record<String, Reading> record) {
      long start = record.timestamp() - record.timestamp() % TICK.toMillis();
      Total total = totals.get(record.key());
      if (total != null && total.start < start) {
        context.forward(record.withValue(total.mean(total.start)));
        total = null;
      }
      totals.put(record.key(), (total == null ? new Total(start, 0, 0) : total).plus(record.value()));
    }
  }

  private static KStream<String, String> byWindows(KStream<String, Reading> readings) {
    var store = Stores.inMemoryWindowStore("totals", TICK.multipliedBy(2), TICK, false);
    return readings
        .groupByKey()
        .windowedBy(TimeWindows.ofSizeWithNoGrace(TICK))
        .aggregate(
            () -> new Total(0, 0, 0),
            (cell, reading, total) -> total.plus(reading),
            Materialized.<String, Total>as(store).withKeySerde(Serdes.String()).withValueSerde(TOTALS))
        .toStream()
        .map((window, total) -> KeyValue.pair(window.key(), total.mean(window.window().start())));
  }

  private static KStream<String, String> byProcessor(StreamsBuilder builder, KStream<String, Reading> readings) {
    var store = Stores.keyValueStoreBuilder(Stores.inMemoryKeyValueStore("totals"), Serdes.String(), TOTALS);
    builder.addStateStore(store.withCachingEnabled());
    return readings.process(OpenWindow::new, "totals");
  }

  public static void main(String[] arguments) throws InterruptedException {
    LongAdder seen = new LongAdder();
    StreamsBuilder builder = new StreamsBuilder();
    var consumed =
        Consumed.with(Serdes.String(), Serdes.<Reading>serdeFrom((topic, reading) -> null, new Readings()))
            .withTimestampExtractor((record, previous) -> ((Reading) record.value()).time);
    var readings = builder.stream(arguments[2], consumed).peek((cell, reading) -> seen.increment());
    var means = arguments[0].equals("windows") ? byWindows(readings) : byProcessor(builder, readings);
    means.to(arguments[3], Produced.with(Serdes.String(), Serdes.String()));

    Properties settings = new Properties();
    settings.putAll(
        Map.of(
            "application.id", "grid-" + UUID.randomUUID(),
            "bootstrap.servers", arguments[1],
            "state.dir", "state",
            "num.stream.threads", Runtime.getRuntime().availableProcessors(),
            "statestore.cache.max.bytes", Long.getLong("cache", 256 << 20),
            "buffered.records.per.partition", 20_000,
            "consumer.max.poll.records", Integer.getInteger("poll", 10_000),
            "consumer.heartbeat.interval.ms", 100,
            "producer.batch.size", 256 << 10,
            "enable.metrics.push", false));
    try (KafkaStreams streams = new KafkaStreams(builder.build(), settings)) {
      streams.start();
      while (seen.sum() < Long.parseLong(arguments[4])) {
        if (streams.state().hasStartedOrFinishedShuttingDown()) {
          throw new IllegalStateException("Kafka Streams stopped after " + seen + " messages");
        }
        Thread.sleep(10);
      }
    }
  }
}
