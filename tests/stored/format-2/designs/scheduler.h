/* A scheduler that follows the ages, written by aoi-env. Its weighted AoI is 20.77 (simulated).
 *
 *     static aoi_scheduler s;
 *     aoi_start(&s, now());
 *     for (;;) {
 *         int source = aoi_choose(&s, now());
 *         ... poll it ...
 *         aoi_report(&s, source, delivered, sampled_at, now());
 *     }
 *
 * Times are in the system's unit, from any origin, and must not wrap. Link with -lm.
 */
#ifndef AOI_SCHEDULER_H
#define AOI_SCHEDULER_H

#include <float.h>
#include <math.h>
#include <stddef.h>
#include <stdint.h>

#if DBL_MANT_DIG < 53
#error "a clock in this double would lose its precision; on AVR, compile with -mdouble=64"
#endif

#define AOI_FORMAT 2
#define AOI_SOURCE_COUNT 2
#define AOI_SERVER_COUNT 1 /* choose once for each that is free */
#define AOI_IDLE 2 /* nothing is to be polled: wait for AOI_IDLE_TIME, and choose again */
#define AOI_IDLE_TIME 5.0
#define AOI_POLL_TIME 0.0

typedef struct {
    double born[AOI_SOURCE_COUNT];      /* when its newest sample was taken */
    double polled_at[AOI_SOURCE_COUNT]; /* its last sampling instant */
    double credit[AOI_SOURCE_COUNT];    /* as it was at charged_at */
    double charged_at[AOI_SOURCE_COUNT];
    double charged[AOI_SOURCE_COUNT];   /* for its last poll */
    double balance[AOI_SOURCE_COUNT];   /* of a duty cycle that no credit enforces */
    double index[AOI_SOURCE_COUNT];
    uint32_t failures[AOI_SOURCE_COUNT];
    uint8_t busy[AOI_SOURCE_COUNT];
} aoi_scheduler;

typedef struct {
    double scale;
    double airtime;
    double duty_cycle;
    double max_credit;
    double square;
    double linear;
    double constant;
} aoi_source;

static const aoi_source aoi_sources[AOI_SOURCE_COUNT] = {
    {8.098529783955065, 5.0, 1.0, -1.0, 10.493789545857165, 6.478823827164053, 0.0},
    {39.20502794208018, 15.0, 1.0, -1.0, 20.49378954585717, 7.841005588416036, 0.0}
};

/* A time over the source's scale, rounded as an observation is, so that ties fall as in Python. */
static inline double aoi_scaled(const aoi_source *source, double time)
{
    return (double) (float) fmin(fmax(time, 0.0) * (1.0 / source->scale), (double) FLT_MAX);
}

/* A source may not be polled while this is below 0. It is 0 for a source without a budget. */
static inline double aoi_credit(const aoi_scheduler *s, int n, double now)
{
    const aoi_source *source = &aoi_sources[n];
    double grown = s->credit[n] + source->duty_cycle * fmax(now - s->charged_at[n], 0.0);
    return source->max_credit < 0 ? 0.0 : fmin(grown, source->max_credit);
}

static inline double aoi_index(const aoi_scheduler *s, int n, double now)
{
    const aoi_source *source = &aoi_sources[n];
    double x = aoi_scaled(source, now - s->born[n]);
    return (source->square * x + source->linear) * x + source->constant;
}

/* Whether the source of highest index is polled. This index never waits by choice. */
static inline int aoi_takes(aoi_scheduler *s, int n, double now)
{
    (void) s, (void) n, (void) now;
    return 1;
}

/* Every age starts at 0, and every credit full. */
static inline void aoi_start(aoi_scheduler *s, double now)
{
    for (int n = 0; n < AOI_SOURCE_COUNT; n++) {
        s->born[n] = s->polled_at[n] = s->charged_at[n] = now;
        s->credit[n] = aoi_sources[n].max_credit;
        s->balance[n] = -aoi_sources[n].airtime;
        s->charged[n] = 0.0;
        s->failures[n] = 0;
        s->busy[n] = 0;
    }
}

/* The source to poll now, in O(N). It is busy, and is not chosen again, until its report. */
static inline int aoi_choose(aoi_scheduler *s, double now)
{
    double best = -HUGE_VAL;
    for (int n = 0; n < AOI_SOURCE_COUNT; n++) {
        int is_open = !s->busy[n] && aoi_credit(s, n, now) >= -1e-09 * aoi_sources[n].airtime;
        s->index[n] = is_open ? aoi_index(s, n, now) : -HUGE_VAL;
        best = fmax(best, s->index[n]);
    }
    best -= 1e-06 * fabs(best); /* the lowest source wins a tie */
    for (int n = 0; n < AOI_SOURCE_COUNT; n++) {
        if (s->index[n] >= best && s->index[n] > -HUGE_VAL) {
            if (!aoi_takes(s, n, now)) {
                break;
            }
            s->busy[n] = 1;
            s->polled_at[n] = now + AOI_POLL_TIME;
            return n;
        }
    }
    return AOI_IDLE;
}

/* The end of a poll. sampled_at is when the delivered sample was taken, on the same clock. */
static inline void aoi_report(aoi_scheduler *s, int source, int delivered, double sampled_at, double now)
{
    if (source < 0 || source >= AOI_SOURCE_COUNT) {
        return;
    }
    s->polled_at[source] = fmin(s->busy[source] ? s->polled_at[source] : sampled_at, now);
    s->busy[source] = 0;
    s->charged[source] = aoi_sources[source].airtime;
    s->credit[source] = aoi_credit(s, source, now) - s->charged[source];
    s->charged_at[source] = now;
    if (delivered) {
        s->born[source] = fmax(s->born[source], fmin(sampled_at, now));
        s->failures[source] = 0;
    } else if (s->failures[source] < UINT32_MAX) {
        s->failures[source]++;
    }
}

/* The true airtime of a source's last poll. After its report, this replaces the mean as the charge. */
static inline void aoi_charge(aoi_scheduler *s, int source, double airtime)
{
    if (source >= 0 && source < AOI_SOURCE_COUNT && airtime >= 0) {
        s->credit[source] += s->charged[source] - airtime;
        s->charged[source] = airtime;
    }
}

/* A source's name in UTF-8, or NULL. The names take no space unless this is called. */
static inline const char *aoi_source_name(size_t source)
{
    static const char *const names[AOI_SOURCE_COUNT] = {
        "s0",
        "s1"
    };
    return source < AOI_SOURCE_COUNT ? names[source] : NULL;
}

#endif
/* aoi-env 2cae6bd39811b1fc */
