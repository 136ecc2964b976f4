/* A scheduler that follows the ages, written by aoi-env. Its weighted AoI is 14.73 (simulated).
 *
 *     static aoi_scheduler s;
 *     aoi_start(&s, now());
 *     for (;;) {
 *         int source = aoi_choose(&s, now());
 *         ... poll it ...
 *         aoi_report(&s, source, delivered, sampled_at, now());
 *     }
 *
 * Times are in ms, from any origin, and must not wrap. Link with -lm.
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
#define AOI_SOURCE_COUNT 3
#define AOI_SERVER_COUNT 2 /* choose once for each that is free */
#define AOI_IDLE 3 /* nothing is to be polled: wait for AOI_IDLE_TIME, and choose again */
#define AOI_IDLE_TIME 1.0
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
    double weight;
    double success;
    double served;
    double served_variance;
    double failed;
    double failed_variance;
    double outage_share;
    double outage_time;
    double interval;
    double soonest;
    double latest;
    double unlikely;
    double period;
    double arrival;
    double relay_loss;
    double relay_delay;
    double age_power;
    double deadline;
    double urgency;
} aoi_source;

static const aoi_source aoi_sources[AOI_SOURCE_COUNT] = {
    {5.108868559984653, 2.0, 0.2, 4.0, 0.040894708465337264, 0.95, 2.0, 1.0, 8.0, 0.541371626989414, 0.2, 40.0, 10.526315789473685, 7.334840090563236, 64.31878537432603, 0.003, 7.3, 0.0, 0.0, 0.0, 1.0, 30.0, 0.0},
    {5.749167759548985, 1.0, 1.0, -1.0, 0.16666666666666666, 1.0, 1.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.3285213366243915, 4.484214739039293, 8.0, 0.003, 0.0, 4.0, 0.0, 0.0, 1.0, 0.0, 0.0},
    {10.73584855974848, 4.0, 1.0, -1.0, 0.3333333333333333, 0.9, 4.0, 8.0, 12.0, 16.008669721914952, 0.0, 0.0, 5.944509595757764, 11.33786301609871, 105.42666648073583, 0.003, 0.0, 0.0, 0.0, 0.0, 1.0, 45.0, 0.0}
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

static const struct {
    double level, slot, by_deadline, in_turn, threshold, thrift, staleness, freshness, lead, ramp, reach, patience, lateness;
} aoi_tuned = {
    1.2513680680947759, 1.8573795511838125, 0.0, 0.0, 0.01251368068094776, 0.3, 0.5, 0.0, 1.0, 2.0, 0.0, 0.0, 1.0
};

/* Whether so many failures in so long a silence show that the model is wrong. */
static inline int aoi_is_unexplained(const aoi_source *of, double silence, double failures)
{
    double chance = pow(1 - of->success * (1 - of->outage_share), failures);
    if (of->outage_share > 0) {
        chance += of->outage_share * exp(-silence / (3.0 * of->outage_time));
    }
    return chance < of->unlikely;
}

/* The chance that the link is up, and for how long an update would then have been waiting. */
static inline double aoi_belief(const aoi_source *of, double since_poll, double silence, double failures, double *waited)
{
    double share = of->outage_share, memory = of->outage_time * (1 - share);
    double forgotten = -expm1(-since_poll / memory), was_down = 0.0;
    if (failures > 0) {
        double prior = -share * expm1(-fmin(fmax(silence / failures, of->served), of->interval) / memory);
        was_down = prior / (prior + (1 - prior) * pow(1 - of->success, failures) + 1e-300);
    }
    double stayed_up = (1 - was_down) * (1 - share * forgotten);
    double came_back = was_down * (1 - share) * forgotten, up = stayed_up + came_back;
    *waited = since_poll + silence * (stayed_up + came_back * forgotten * forgotten) / (up + 1e-300);
    return up;
}

/* By how much a success would lower the age, and what that is worth against a fresh sample. */
static inline double aoi_gain(const aoi_source *of, double age, double unheard, double *worth)
{
    *worth = unheard;
    if (of->period > 0) {
        double gain = of->period * floor((age + AOI_POLL_TIME) / of->period + 1e-6);
        *worth = fmax(gain - aoi_tuned.staleness * (age + AOI_POLL_TIME - gain), 0.0);
        *worth += of->relay_loss * (unheard - *worth);
        return gain + of->relay_loss * (unheard - gain);
    }
    if (of->arrival > 0) {
        double gain = (age - unheard - of->arrival) * -expm1(-unheard / of->arrival) + unheard;
        return unheard + aoi_tuned.freshness * (fmax(gain, 0.0) - unheard);
    }
    return unheard;
}

static inline double aoi_urgency(const aoi_source *of, double age)
{
    double slack = of->deadline - age - of->served;
    double early = slack - aoi_tuned.lead * aoi_tuned.slot - of->relay_loss * of->deadline / 2;
    return slack < 0 ? aoi_tuned.lateness : exp(-fmax(early, 0.0) / (aoi_tuned.ramp * aoi_tuned.slot));
}

/* The airtime that a source has to spare, where nothing enforces its duty cycle. */
static inline double aoi_savings(const aoi_scheduler *s, int n, double now)
{
    const aoi_source *of = &aoi_sources[n];
    double since_poll = aoi_scaled(of, now - s->polled_at[n]) * of->scale;
    return fmin(s->balance[n] + 0.99 * of->duty_cycle * since_poll, 3.0 * of->airtime);
}

/* The share of its credit that is left, or -1 if it has spent its duty. */
static inline double aoi_fill(const aoi_scheduler *s, int n, double now)
{
    const aoi_source *of = &aoi_sources[n];
    if (of->max_credit >= 0) {
        return (aoi_scaled(of, aoi_credit(s, n, now)) * of->scale + of->airtime) / (of->max_credit + of->airtime);
    }
    if (of->duty_cycle < 1 && aoi_tuned.in_turn < 1) {
        double savings = aoi_savings(s, n, now);
        return savings < 0 ? -1.0 : (savings + of->airtime) / (3.0 * of->airtime + of->airtime);
    }
    return 1.0;
}

static inline double aoi_index(const aoi_scheduler *s, int n, double now)
{
    const aoi_source *of = &aoi_sources[n];
    double age = aoi_scaled(of, now - s->born[n]) * of->scale, fill = aoi_fill(s, n, now);
    double since_poll = aoi_scaled(of, now - s->polled_at[n]) * of->scale;
    double failures = (double) s->failures[n], lag = of->arrival + of->period / 2;
    double silence = failures > 0 ? fmax(age - since_poll - lag, 0.0) : 0.0;
    double unheard = since_poll + silence, up = 1.0, waited = unheard;
    int is_probe = failures >= 2 && aoi_is_unexplained(of, silence, failures);
    if (fill < 0) {
        return -HUGE_VAL;
    }
    if (is_probe) {
        double gap = fmin(fmax(of->soonest, silence / 2), of->latest);
        if (since_poll < gap / 2) {
            return -1e+200 * (2 - since_poll / gap);
        }
        unheard = waited = of->interval * since_poll / gap;
    } else if (of->outage_share > 0) {
        up = aoi_belief(of, since_poll, silence, failures, &waited);
    }
    if (aoi_tuned.in_turn > 0) {
        return since_poll;
    }
    double worth = unheard, gain = is_probe ? unheard : aoi_gain(of, age, unheard, &worth);
    double success = up * of->success, slot = success * of->served + (1 - success) * of->failed;
    double weight = of->weight * (fill < 1 ? pow(fill, aoi_tuned.thrift) : 1.0), urgency = 0.0;
    if (failures > 0) {
        weight *= pow(up, aoi_tuned.patience);
    }
    if (of->deadline > 0 && gain > 0 && !is_probe) {
        urgency = aoi_urgency(of, age);
    }
    double index = of->urgency * aoi_tuned.level * urgency * up;
    if (aoi_tuned.by_deadline > 0) {
        double in_time = fmax(of->deadline - (age - gain) - of->served, 0.0);
        if (in_time > 0) {
            in_time *= pow(in_time / (10 * aoi_tuned.slot), aoi_tuned.reach);
        }
        double overdue = (is_probe ? unheard : since_poll) / of->interval;
        index += weight * success * (1 - of->relay_loss) * in_time * urgency / slot;
        return index + (is_probe ? 0.1 : 0.001) * aoi_tuned.level * overdue * overdue;
    }
    if (!is_probe) {
        double fresh = lag + of->relay_delay + of->served;
        weight *= pow((waited + fresh) / (of->interval + fresh), of->age_power - 1);
    }
    double sure = failures > 0 ? success : of->success, longer = of->served - of->failed;
    double variance = sure * of->served_variance + (1 - sure) * of->failed_variance;
    variance += sure * (1 - sure) * longer * longer;
    double retries = (2 - (2 - 0.25) * of->success) * slot * up;
    waited *= worth / (unheard + 1e-300);
    return index + (weight * waited * (success * gain + retries) - variance) / slot;
}

/* Whether the source of highest index is polled. If so, it is charged against its duty cycle. */
static inline int aoi_takes(aoi_scheduler *s, int n, double now)
{
    if (s->index[n] < aoi_tuned.threshold) {
        return 0;
    }
    s->balance[n] = aoi_savings(s, n, now) - aoi_sources[n].airtime;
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
        "boiler",
        "meter",
        "valve"
    };
    return source < AOI_SOURCE_COUNT ? names[source] : NULL;
}

#endif
/* aoi-env 34b8df6b237f09fd */
