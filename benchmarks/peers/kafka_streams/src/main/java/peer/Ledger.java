package peer;

import java.nio.ByteBuffer;

/** One stream's counters and its rule, with the default parameters. The arithmetic is in the engine's order. */
final class Ledger {
    static final double ALPHA = 0.05;
    static final double LAMBDA = 0.25;
    static final double TAU = 1.0;
    private static final double WIDTH = TAU - LAMBDA;
    private static final int POTS = 8;

    long seq;
    long started;
    long discoveries;
    private long running;
    private long peak;
    private long learntDiscoveries;
    private double charged;
    // The newest test's result is learnt only at the next start. NaN stands for none.
    private double newestP = Double.NaN;
    private double newestLevel;
    private final double[] pots = new double[POTS];

    Ledger() {
        reward();
    }

    Ledger(byte[] stored) {
        ByteBuffer bytes = ByteBuffer.wrap(stored);
        seq = bytes.getLong();
        started = bytes.getLong();
        discoveries = bytes.getLong();
        running = bytes.getLong();
        peak = bytes.getLong();
        learntDiscoveries = bytes.getLong();
        charged = bytes.getDouble();
        newestP = bytes.getDouble();
        newestLevel = bytes.getDouble();
        bytes.asDoubleBuffer().get(pots);
    }

    byte[] stored() {
        ByteBuffer bytes = ByteBuffer.allocate(8 * (9 + POTS));
        bytes.putLong(seq).putLong(started).putLong(discoveries);
        bytes.putLong(running).putLong(peak).putLong(learntDiscoveries);
        bytes.putDouble(charged).putDouble(newestP).putDouble(newestLevel);
        bytes.asDoubleBuffer().put(pots);
        return bytes.array();
    }

    double wealth() {
        return ALPHA * Math.max(discoveries, 1) - charged;
    }

    /** Returns the new test's level. */
    double start() {
        if (!Double.isNaN(newestP)) {
            learn(newestLevel, newestP);
            newestP = Double.NaN;
        }
        peak = Math.max(peak, running);
        running++;
        started++;
        seq++;
        double level = draw();
        charged += level / WIDTH;
        return level;
    }

    void finish(long index, double level, double p) {
        if (index == started) {
            newestP = p;
            newestLevel = level;
        } else {
            learn(level, p);
        }
        seq++;
        if (p <= level) {
            discoveries++;
        }
        if (p <= LAMBDA) {
            charged -= level / WIDTH;
        }
    }

    private double draw() {
        double divisor = 16 + peak / 4.0;
        double stake = 0;
        for (int pot = 0; pot < POTS; pot++) {
            double drawn = pots[pot] / divisor;
            pots[pot] -= drawn;
            stake += drawn;
            divisor *= 4;
        }
        if (WIDTH * stake <= LAMBDA) {
            return WIDTH * stake;
        }
        pots[0] += Math.max(0, stake - LAMBDA / WIDTH);
        return LAMBDA;
    }

    private void learn(double level, double p) {
        running--;
        if (p <= LAMBDA) {
            pots[0] += level / WIDTH;
        }
        if (p <= level && learntDiscoveries++ > 0) {
            reward();
        }
    }

    private void reward() {
        for (int pot = 0; pot < POTS; pot++) {
            pots[pot] += ALPHA * ((1 << (7 - pot)) / 255.0);
        }
    }
}
