import io.lettuce.core.RedisClient;
import io.lettuce.core.SetArgs;
import io.lettuce.core.cluster.RedisClusterClient;
import io.lettuce.core.cluster.api.sync.RedisClusterCommands;
import java.io.IOException;
import java.io.OutputStream;
import java.util.concurrent.Executors;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.atomic.AtomicLong;
import java.util.function.BiPredicate;
import redis.clients.jedis.HostAndPort;
import redis.clients.jedis.UnifiedJedis;
import redis.clients.jedis.params.SetParams;

/** Lettuce and Jedis on both ports. drive.py describes what such a program does and prints. */
public final class Clients {
    private static final String HOST = "127.0.0.1";
    private static final long PAUSE_MS = 100;
    private static final long TTL_SECONDS = 3600;

    public static void main(String[] args) throws IOException {
        int plain = Integer.parseInt(args[0]);
        int cluster = Integer.parseInt(args[1]);
        String url = "redis://" + HOST + ":";
        repeat("lettuce", lettuce(RedisClient.create(url + plain).connect().sync()));
        repeat("lettuce-cluster", lettuce(RedisClusterClient.create(url + cluster).connect().sync()));
        repeat("jedis", jedis(redis.clients.jedis.RedisClient.create(HOST, plain)));
        repeat("jedis-cluster", jedis(redis.clients.jedis.RedisClusterClient.create(new HostAndPort(HOST, cluster))));
        System.in.transferTo(OutputStream.nullOutputStream());
        System.exit(0);
    }

    private static BiPredicate<String, String> lettuce(RedisClusterCommands<String, String> client) {
        return (key, text) -> {
            client.set(key, text, SetArgs.Builder.ex(TTL_SECONDS));
            client.hset(key + ":hash", "field", text);
            return text.equals(client.get(key)) && text.equals(client.hgetall(key + ":hash").get("field"));
        };
    }

    private static BiPredicate<String, String> jedis(UnifiedJedis client) {
        return (key, text) -> {
            client.set(key, text, SetParams.setParams().ex(TTL_SECONDS));
            client.hset(key + ":hash", "field", text);
            return text.equals(client.get(key)) && text.equals(client.hgetAll(key + ":hash").get("field"));
        };
    }

    private static void repeat(String name, BiPredicate<String, String> step) {
        AtomicLong steps = new AtomicLong();
        Runnable once = () -> {
            long number = steps.getAndIncrement();
            String key = name + ":" + number;
            String text = "value-" + number;
            try {
                System.out.println(name + (step.test(key, text) ? " ok " + key + " " + text : " wrong " + key));
            } catch (RuntimeException error) {
                System.out.println(name + " error " + error.toString().replace('\n', ' '));
            }
        };
        Executors.newSingleThreadScheduledExecutor().scheduleWithFixedDelay(once, 0, PAUSE_MS, TimeUnit.MILLISECONDS);
    }
}
