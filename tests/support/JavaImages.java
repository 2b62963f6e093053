import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import org.apache.datasketches.common.ArrayOfStringsSerDe;
import org.apache.datasketches.frequencies.ItemsSketch;
import org.apache.datasketches.frequencies.LongsSketch;
import org.apache.datasketches.hll.HllSketch;
import org.apache.datasketches.hll.TgtHllType;
import org.apache.datasketches.kll.KllDoublesSketch;
import org.apache.datasketches.kll.KllFloatsSketch;

/** Writes DataSketches images into a folder. A file's name says what went into it. */
public class JavaImages {
    private static Path folder;

    public static void main(String[] arguments) throws IOException {
        folder = Path.of(arguments[0]);
        for (int size : new int[] {0, 1, 10, 100, 1000, 10_000, 100_000, 1_000_000}) {
            kll(size);
            hll(size);
            frequent(size);
        }
        weighted("ascii", "a", "two words", "x".repeat(300), "4");
        weighted("utf8", "\u00e9", "\u00df", "\u0416\u0443\u043a", "\u65e5\u672c", "\ud83d\ude00", "\u20ac5", "plain");
    }

    private static void kll(int size) throws IOException {
        var doubles = KllDoublesSketch.newHeapInstance(200);
        var floats = KllFloatsSketch.newHeapInstance(200);
        for (int value = 1; value <= size; value++) {
            doubles.update(value);
            floats.update(value);
        }
        write("kll_double_n" + size, doubles.toByteArray());
        write("kll_float_n" + size, floats.toByteArray());
    }

    private static void hll(int size) throws IOException {
        for (int bits : new int[] {4, 6, 8}) {
            var sketch = new HllSketch(12, TgtHllType.valueOf("HLL_" + bits));
            for (long item = 0; item < size; item++) {
                sketch.update(item);
            }
            write("hll" + bits + "_n" + size, sketch.toCompactByteArray());
        }
    }

    private static void frequent(int size) throws IOException {
        var longs = new LongsSketch(64);
        var strings = new ItemsSketch<String>(64);
        for (long item = 1; item <= size; item++) {
            longs.update(item);
            strings.update(Long.toString(item));
        }
        write("frequent_long_n" + size, longs.toByteArray());
        write("frequent_string_n" + size, strings.toByteArray(new ArrayOfStringsSerDe()));
    }

    /** The items get the weights 1, 2, 3 and so on. */
    private static void weighted(String name, String... items) throws IOException {
        var sketch = new ItemsSketch<String>(64);
        for (int index = 0; index < items.length; index++) {
            sketch.update(items[index], index + 1);
        }
        write("frequent_string_" + name, sketch.toByteArray(new ArrayOfStringsSerDe()));
    }

    private static void write(String name, byte[] image) throws IOException {
        Files.write(folder.resolve(name + "_java.sk"), image);
    }
}
