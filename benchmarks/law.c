/* The law of src/lambdaloop/kernel/law.py in C, as a peer for benchmarks/law.py.
 *
 * It is written for speed, in the compiler's vector types, with one loop in each lane. From plain
 * loops gcc makes scalar code, or masked stores, and either would flatter the Python.
 */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined __AVX512F__
#define LANES 8
#elif defined __AVX__
#define LANES 4
#else
#define LANES 2
#endif
#define EACH(j) for (int j = 0; j < LANES; j++)

enum { AUTO, MANUAL, TRACK, HOLD, SKIP };
enum { T = 0, S = 4, R = 8, A = 12, K_SP = 16, K_PV, TERMS };
enum { UNSEEDED = 6, BALANCE_SCANS = 50 };

/* A comparison of vectors gives -1 in each lane where it holds, and 0 elsewhere. */
typedef double reals __attribute__((vector_size(8 * LANES), aligned(8)));
typedef int64_t flags __attribute__((vector_size(8 * LANES)));
typedef struct {
    reals k[TERMS], feedforward, applied, demand, low, high, step, approach;
    reals p[4], level, last_sp, last_pv, last_ff, offset, fade, out, bias;
    flags wanted, idle, mode, limited;
} Tile;

static inline flags choose(flags c, flags yes, flags no) { return (c & yes) | (~c & no); }
static inline reals pick(flags c, reals y, reals n) { return (reals)choose(c, (flags)y, (flags)n); }
static inline reals size(reals x) { return (reals)((flags)x & INT64_MAX); }
static inline flags usable(reals x) { return size(x) <= 1e30; }
static inline reals flush(reals x) { return (reals)(~(size(x) < 1e-200) & (flags)x); }
#if LANES == 4 /* gcc does not find these instructions by itself */
#define above __builtin_ia32_maxpd256
#define below __builtin_ia32_minpd256
#else
static inline reals above(reals x, reals low) { return pick(x > low, x, low); }
static inline reals below(reals x, reals high) { return pick(x < high, x, high); }
#endif
static inline reals clip(reals x, reals low, reals high) { return below(above(x, low), high); }

/* The rare part: seeding, fading a transfer's difference, and planning the way back inside. */
__attribute__((noinline)) static void finish(Tile *t, int j, double sp, double pv) {
    if (t->wanted[j] == TRACK) {
        double excess = fmax(fmax(t->out[j] - t->high[j], t->low[j] - t->out[j]), 0);
        t->approach[j] = t->step[j] < INFINITY ? t->step[j] : excess / BALANCE_SCANS * (1 + 1e-9);
    }
    if (t->wanted[j] != AUTO || t->mode[j] != AUTO) return;
    if (t->idle[j]) {
        double ff = usable(t->feedforward)[j] ? t->feedforward[j] : t->last_ff[j];
        for (int i = 0; i < 4; i++) t->p[i][j] = 0;
        t->last_sp[j] = sp, t->last_pv[j] = pv, t->last_ff[j] = ff, t->idle[j] = 0;
        t->level[j] = t->out[j] - ff;
        t->offset[j] = t->level[j] - (t->k[K_SP][j] * sp - t->k[K_PV][j] * pv);
        double distance = t->k[R][j] != 0 ? 0 : fabs(t->offset[j] - t->bias[j]);
        t->fade[j] = distance / BALANCE_SCANS * (1 + 1e-9);
    }
    t->offset[j] = clip(t->bias, t->offset - t->fade, t->offset + t->fade)[j];
    if (t->offset[j] == t->bias[j]) t->fade[j] = 0;
}

__attribute__((always_inline)) static inline reals step(Tile *t, reals sp, reals pv) {
    const reals *k = t->k, last = t->out, last_ff = t->last_ff, step = t->step;
    const flags wanted = t->wanted, idle = t->idle, zero = {0};
    reals *p = t->p;

    reals w = pick(usable(t->applied), t->applied, last) - last_ff;
    reals gap = t->level - w, dr = sp - t->last_sp, dy = pv - t->last_pv, d[5] = {{0}}, next[4];
    for (int i = 0; i < 4; i++) d[i] = p[i] + k[R + i] * gap;
    for (int i = 0; i < 4; i++)
        next[i] = d[i] + (d[i + 1] - k[A + i] * d[0]) + (k[T + i] * dr - k[S + i] * dy);
    reals level = pick(k[R] != 0, w, t->offset) + (k[K_SP] * sp - k[K_PV] * pv);
    reals ff = clip(t->feedforward, last_ff - step, last_ff + step);
    ff = pick(usable(t->feedforward), ff, last_ff);
    reals asked = level + next[0] + ff;

    flags able = (wanted == AUTO) & usable(sp) & usable(pv), fresh = idle < UNSEEDED;
    flags running = able & fresh & (size(asked) < INFINITY);
    flags direct = (wanted == MANUAL) | (wanted == TRACK), due = wanted != SKIP;
    asked = pick(running, asked, pick(direct, t->demand, last));
    reals out = clip(asked, last - step, last + step);
    out = clip(out, below(t->low, last + t->approach), above(t->high, last - t->approach));
    t->out = out = pick(running | (wanted == MANUAL), out, asked);

    for (int i = 0; i < 4; i++) p[i] = pick(running, flush(next[i]), p[i]);
    t->level = pick(running, level, t->level), t->last_ff = pick(running, ff, last_ff);
    t->last_sp = pick(running, sp, t->last_sp), t->last_pv = pick(running, pv, t->last_pv);
    t->idle = ~running & choose(direct, zero + UNSEEDED, idle - (due & fresh));
    t->mode = choose(due, choose(direct | able, wanted, zero + HOLD), t->mode);
    t->limited = choose(due, (asked < out) - (asked > out), t->limited);

    flags strays = (wanted == TRACK) & ((out < t->low) | (out > t->high));
    flags unfinished = (able ^ running) | (running & (t->fade != 0)) | strays;
    int64_t any = 0;
    EACH(j) any |= unfinished[j];
    if (any) EACH(j) finish(t, j, sp[j], pv[j]);
    return out;
}

/* `count` is a multiple of LANES, and `k` has a row of coefficients for each loop. */
Tile *new_bank(long count, const double *k, double low, double high, double step, double out) {
    size_t bytes = count / LANES * sizeof(Tile);
    Tile *tiles = memset(aligned_alloc(64, bytes), 0, bytes);
    for (Tile *t = tiles; t < tiles + count / LANES; t++) EACH(j) {
        for (int term = 0; term < TERMS; term++) t->k[term][j] = *k++;
        t->low[j] = low, t->high[j] = high, t->step[j] = t->approach[j] = step;
        t->out[j] = t->bias[j] = out, t->applied[j] = NAN, t->idle[j] = UNSEEDED;
    }
    return tiles;
}

void set_mode(Tile *tiles, long loop, long mode, double value) {
    tiles[loop / LANES].wanted[loop % LANES] = mode;
    tiles[loop / LANES].demand[loop % LANES] = value;
}

/* A scan for each row of `pv`, so that the peer pays for no call from Python between them. */
void run(Tile *tiles, long count, long scans, const reals *sp, const reals *pv, reals *into) {
    while (scans--)
        for (long i = 0; i < count / LANES; i++) into[i] = step(tiles + i, sp[i], *pv++);
}
