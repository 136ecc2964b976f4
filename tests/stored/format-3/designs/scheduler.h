/* A scheduler that follows the ages, written by aoi-env. Its weighted AoI is 19.82 (simulated).
 *
 *     static aoi_scheduler s;
 *     aoi_start(&s, now());
 *     for (;;) {
 *         int source = aoi_choose(&s, now());
 *         ... poll it ...
 *         aoi_report(&s, source, delivered, sampled_at, now());
 *     }
 *
 * Times are in the system's unit, from any origin. A clock that steps back is taken to have stood still.
 * For a 32-bit counter of milliseconds, which may wrap, use the calls that end in _ms throughout.
 * Link with -lm.
 */
#ifndef AOI_SCHEDULER_H
#define AOI_SCHEDULER_H

#include <float.h>
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define AOI_FORMAT 3
#define AOI_SOURCE_COUNT 2
#define AOI_SERVER_COUNT 1 /* choose once for each that is free */
#define AOI_IDLE 2 /* nothing is to be polled: wait for AOI_IDLE_TIME, and choose again */
#define AOI_IDLE_TIME 3.0
#define AOI_POLL_TIME 0.5
#ifndef AOI_MILLISECOND
#define AOI_MILLISECOND 1.0 /* the system names no unit: define this first, unless its times are in ms */
#endif

typedef struct {
    double born[AOI_SOURCE_COUNT];      /* when its newest sample was taken */
    double polled_at[AOI_SOURCE_COUNT]; /* its last sampling instant */
    double credit[AOI_SOURCE_COUNT];    /* as it was at charged_at */
    double charged_at[AOI_SOURCE_COUNT];
    double charged[AOI_SOURCE_COUNT];   /* for its last poll */
    double balance[AOI_SOURCE_COUNT];   /* of a duty cycle that the index keeps itself */
    double failed[AOI_SOURCE_COUNT];    /* what a failure takes, as modelled or as measured */
    double failed_variance[AOI_SOURCE_COUNT], probe_cost[AOI_SOURCE_COUNT];
    double last_failure[AOI_SOURCE_COUNT], earlier_failure[AOI_SOURCE_COUNT];
    uint32_t pattern_steps[AOI_SERVER_COUNT];
    double index[AOI_SOURCE_COUNT];
    uint32_t failures[AOI_SOURCE_COUNT];
    uint8_t busy[AOI_SOURCE_COUNT];
    double now;                             /* at the last call */
    uint32_t ms;                            /* the same, for the calls that end in _ms */
    double free_at[AOI_SERVER_COUNT];
    int serving[AOI_SERVER_COUNT], server;
} aoi_scheduler;

typedef struct {
    double scale;
    double longest_poll;
    double airtime;
    double duty_cycle;
    double max_credit;
    double weight;
    double success;
    double served;
    double served_variance;
    double failed;
    double failed_scatter;
    double failed_variance;
    double probe_cost;
    double probe_scale;
    double alarm_scale;
    double spare_time;
    double share;
    double outage_share;
    double outage_time;
    double interval;
    double period;
    double arrival;
    double relay_loss;
    double relay_delay;
    double age_power;
    double deadline;
    double urgency;
    double is_paced;
} aoi_source;

static const aoi_source aoi_sources[AOI_SOURCE_COUNT] = {
    {3.317818224811647, 74.54254579849318, 2.0, 1.0, -1.0, 0.6666666666666666, 1.0, 2.0, 4.0, 2.0, 4.0, 4.0, 2.4471860833220234, 7.917233281115639, 0.17801124011512096, 1.3148436202111218, 0.6666666666666666, 0.0, 0.0, 3.3148436202111218, 0.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0},
    {3.7764899919552892, 66.21191993564231, 1.5, 1.0, -1.0, 0.3333333333333333, 1.0, 1.5, 2.25, 1.5, 2.25, 2.25, 1.7540973100449098, 15.834466562231277, 0.15603796226082464, 2.2816401539205824, 0.3333333333333333, 0.0, 0.0, 3.7816401539205824, 0.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0}
};

/* A time over the source's scale, rounded as an observation is, so that ties fall as in Python. */
static inline double aoi_scaled(const aoi_source *source, double time)
{
    return (double) (float) fmin(fmax(time, 0.0) * (1.0 / source->scale), (double) FLT_MAX);
}

static inline double aoi_since(int n, double then, double now)
{
    return aoi_scaled(&aoi_sources[n], now - then) * aoi_sources[n].scale;
}

/* A source may not be polled while this is below 0. It is 0 where there is no budget. */
static inline double aoi_credit(const aoi_scheduler *s, int n, double now)
{
    if (n < 0 || n >= AOI_SOURCE_COUNT || aoi_sources[n].max_credit < 0) {
        return 0.0;
    }
    double elapsed = fmax(fmax(now, s->now) - s->charged_at[n], 0.0);
    return fmin(s->credit[n] + aoi_sources[n].duty_cycle * elapsed, aoi_sources[n].max_credit);
}

static inline int aoi_is_open(const aoi_scheduler *s, int n, double now)
{
    return !s->busy[n] && aoi_credit(s, n, now) >= -1e-09 * aoi_sources[n].airtime;
}

static const struct {
    double level, slot, poll_time, aoi, by_deadline, threshold, thrift, savings, staleness, freshness, lead, ramp, reach, patience, lateness;
} aoi_tuned = {
    3.420342732602894, 1.766444641760862, 0.0, 4.472411093705213, 0.0, -INFINITY, 1.0, 3.0, 0.5, 0.0, 1.0, 2.0, 0.0, 0.0, 1.0
};

/* 1 - exp(-x), which must not round to 0. */
static inline double aoi_faded(double x)
{
    return fmax(1 - exp(-x), fmin(x, 1e-9));
}

static inline void aoi_as_modelled(aoi_scheduler *s, int n)
{
    s->failed[n] = aoi_sources[n].failed;
    s->failed_variance[n] = aoi_sources[n].failed_variance;
    s->probe_cost[n] = aoi_sources[n].probe_cost;
}

/* Prices failures by the median of the last three, where that contradicts the model. */
static inline void aoi_learn(aoi_scheduler *s, int n, double since_poll)
{
    const aoi_source *of = &aoi_sources[n];
    double took = since_poll + aoi_tuned.poll_time, low = fmin(s->last_failure[n], s->earlier_failure[n]);
    double median = fmin(fmax(took, low), fmax(s->last_failure[n], s->earlier_failure[n]));
    double off = median - of->failed, jitter = 0.001 * of->failed, held_up = 0.0;
    s->earlier_failure[n] = s->last_failure[n];
    s->last_failure[n] = took;
    aoi_as_modelled(s, n);
    if (off * off * (double) s->failures[n] > 4.0 * 4.0 * (of->failed_scatter + jitter * jitter)) {
        for (int other = 0; other < AOI_SOURCE_COUNT; other++) {
            double wait = other == n ? 0.0 : fmax(median - aoi_sources[other].spare_time, 0.0);
            held_up += aoi_sources[other].share * wait * wait;
        }
        s->failed[n] = median;
        s->failed_variance[n] = held_up;
        s->probe_cost[n] = median + held_up / (2 * aoi_tuned.aoi);
    }
}

/* About the time from its last success to its last failure. */
static inline double aoi_silence(const aoi_scheduler *s, int n, double now)
{
    const aoi_source *of = &aoi_sources[n];
    double unheard = aoi_since(n, s->born[n], now) - aoi_since(n, s->polled_at[n], now);
    return s->failures[n] > 0 ? fmax(unheard - (of->arrival + of->period / 2), 0.0) : 0.0;
}

/* Of so many failures in a row, under the model. */
static inline double aoi_chance(const aoi_source *of, double silence, double failures)
{
    double chance = pow(1 - of->success * (1 - of->outage_share), failures);
    if (of->outage_share > 0) {
        chance += of->outage_share * exp(-silence / (3.0 * of->outage_time));
    }
    return chance;
}

/* The chance that the link is up, and for how long an update would then have been waiting. */
static inline double aoi_belief(const aoi_source *of, double since_poll, double silence, double failures, double *waited)
{
    double share = of->outage_share, memory = of->outage_time * (1 - share);
    double forgotten = aoi_faded(since_poll / memory), was_down = 0.0;
    if (failures > 0) {
        double prior = share * aoi_faded(fmin(fmax(silence / failures, of->served), of->interval) / memory);
        was_down = prior / (prior + (1 - prior) * pow(1 - of->success, failures) + DBL_MIN);
    }
    double stayed_up = (1 - was_down) * (1 - share * forgotten);
    double came_back = was_down * (1 - share) * forgotten, up = stayed_up + came_back;
    *waited = since_poll + silence * (stayed_up + came_back * forgotten * forgotten) / (up + DBL_MIN);
    return up;
}

/* By how much a success would lower the age, and what that is worth against a fresh sample. */
static inline double aoi_gain(const aoi_source *of, double age, double unheard, double *worth)
{
    *worth = unheard;
    if (of->period > 0) {
        double gain = of->period * floor((age + aoi_tuned.poll_time) / of->period + 1e-6);
        *worth = fmax(gain - aoi_tuned.staleness * (age + aoi_tuned.poll_time - gain), 0.0);
        *worth += of->relay_loss * (unheard - *worth);
        return gain + of->relay_loss * (unheard - gain);
    }
    if (of->arrival > 0) {
        double gain = (age - unheard - of->arrival) * aoi_faded(unheard / of->arrival) + unheard;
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

/* The airtime that a paced source has to spare. */
static inline double aoi_savings(const aoi_scheduler *s, int n, double now)
{
    const aoi_source *of = &aoi_sources[n];
    double saved = 0.99 * of->duty_cycle * aoi_since(n, s->polled_at[n], now);
    return fmin(s->balance[n] + saved, aoi_tuned.savings * of->airtime);
}

/* The share of its credit that is left, or -1 if it has spent its duty. */
static inline double aoi_fill(const aoi_scheduler *s, int n, double now)
{
    const aoi_source *of = &aoi_sources[n];
    if (of->is_paced > 0) {
        double savings = aoi_savings(s, n, now);
        return savings < 0 ? -1.0 : (savings + of->airtime) / (aoi_tuned.savings * of->airtime + of->airtime);
    }
    if (of->max_credit >= 0) {
        return (aoi_scaled(of, aoi_credit(s, n, now)) * of->scale + of->airtime) / (of->max_credit + of->airtime);
    }
    return 1.0;
}

static inline double aoi_index(const aoi_scheduler *s, int n, double now)
{
    const aoi_source *of = &aoi_sources[n];
    double age = aoi_since(n, s->born[n], now), since_poll = aoi_since(n, s->polled_at[n], now);
    double failures = (double) s->failures[n], lag = of->arrival + of->period / 2;
    double silence = aoi_silence(s, n, now), fill = aoi_fill(s, n, now), failed = s->failed[n];
    double unheard = since_poll + silence, up = 1.0, waited = unheard;
    double false_alarm = fmax(1.0, of->alarm_scale * s->probe_cost[n]);
    int is_probe = failures >= 2 && aoi_chance(of, silence, failures) < 0.003 / false_alarm;
    if (fill < 0) {
        return -INFINITY;
    }
    if (is_probe) {
        double longest = 8.0 * failed + 12.0 * (s->probe_cost[n] - failed);
        double gap = fmax(sqrt(of->probe_scale * s->probe_cost[n]), fmin(silence / 2, longest));
        if (since_poll < fmax(gap / 2, fmin(silence / 4, 6.0 * failed))) {
            return -DBL_MAX / 8 * (2 - since_poll / gap);
        }
        unheard = waited = of->interval * since_poll / gap;
    } else if (of->outage_share > 0) {
        up = aoi_belief(of, since_poll, silence, failures, &waited);
    }
    double worth = unheard, gain = is_probe ? unheard : aoi_gain(of, age, unheard, &worth);
    double success = up * of->success, slot = success * of->served + (1 - success) * failed;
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
    double sure = failures > 0 ? success : of->success, longer = of->served - failed;
    double variance = sure * of->served_variance + (1 - sure) * s->failed_variance[n];
    variance += sure * (1 - sure) * longer * longer;
    double retries = (2 - (2 - 0.25) * of->success) * slot * up;
    waited *= worth / (unheard + DBL_MIN);
    return index + (weight * waited * (success * gain + retries) - variance) / slot;
}

static inline void aoi_begin(aoi_scheduler *s, int n)
{
    aoi_as_modelled(s, n);
    s->last_failure[n] = s->earlier_failure[n] = aoi_sources[n].failed;
    s->balance[n] = -aoi_sources[n].airtime;
}

/* What is polled, given the source of highest index. It is charged against its duty cycle. */
static inline int aoi_take(aoi_scheduler *s, int n, double now)
{
    if (n != AOI_IDLE && s->index[n] < aoi_tuned.threshold) {
        n = AOI_IDLE;
    }
    if (n != AOI_IDLE) {
        s->balance[n] = fmax(aoi_savings(s, n, now), 0.0) - aoi_sources[n].airtime;
    }
    return n;
}

static inline void aoi_shift(aoi_scheduler *s, double by)
{
    for (int n = 0; n < AOI_SOURCE_COUNT; n++) {
        s->born[n] += by;
        s->polled_at[n] += by;
        s->charged_at[n] += by;
    }
    for (int k = 0; k < AOI_SERVER_COUNT; k++) {
        s->free_at[k] += by;
    }
    s->now += by;
}

static inline void aoi_set_clock(aoi_scheduler *s, double now)
{
    if (now < s->now) {
        aoi_shift(s, now - s->now);
    }
    s->now = now;
}

/* Makes this moment 0, so that times stay small enough for a 32-bit double. */
static inline void aoi_set_ms(aoi_scheduler *s, uint32_t ms)
{
    uint32_t elapsed = ms - s->ms;
    s->now += elapsed >> 31 ? 0.0 : (double) elapsed * AOI_MILLISECOND;
    s->ms = ms;
    aoi_shift(s, -s->now);
}

static inline void aoi_start_at(aoi_scheduler *s, double now)
{
    memset(s, 0, sizeof *s);
    aoi_shift(s, now);
    for (int n = 0; n < AOI_SOURCE_COUNT; n++) {
        s->credit[n] = aoi_sources[n].max_credit;
        aoi_begin(s, n);
    }
    for (int k = 0; k < AOI_SERVER_COUNT; k++) {
        s->serving[k] = AOI_IDLE;
    }
}

static inline void aoi_end_poll(aoi_scheduler *s, int n, int delivered)
{
    s->busy[n] = 0;
    s->charged[n] = aoi_sources[n].airtime;
    s->credit[n] = aoi_credit(s, n, s->now) - s->charged[n];
    s->charged_at[n] = s->now;
    s->failures[n] = delivered ? 0 : s->failures[n] + (s->failures[n] < UINT32_MAX);
    for (int k = 0; k < AOI_SERVER_COUNT; k++) {
        if (s->serving[k] == n) {
            s->serving[k] = AOI_IDLE;
            s->free_at[k] = s->now;
        }
    }
}

static inline int aoi_choose_now(aoi_scheduler *s)
{
    double best = -INFINITY, now = s->now;
    int chosen = 0;
    for (int n = 0; n < AOI_SOURCE_COUNT; n++) {
        if (s->busy[n] && now - s->polled_at[n] > aoi_sources[n].longest_poll) {
            aoi_end_poll(s, n, 0); /* its report was missed */
        }
        s->index[n] = aoi_is_open(s, n, now) ? aoi_index(s, n, now) : -INFINITY;
        best = fmax(best, s->index[n]);
    }
    best -= 1e-06 * fabs(best); /* the lowest source wins a tie */
    while (chosen < AOI_SOURCE_COUNT && !(s->index[chosen] >= best && s->index[chosen] > -INFINITY)) {
        chosen++;
    }
    s->server = 0; /* the one that was free first, where each follows a pattern */
    for (int k = 1; k < AOI_SERVER_COUNT; k++) {
        s->server = s->free_at[k] < s->free_at[s->server] - 1e-06 * AOI_IDLE_TIME ? k : s->server;
    }
    chosen = s->serving[s->server] = aoi_take(s, chosen, now);
    s->free_at[s->server] = chosen == AOI_IDLE ? now + AOI_IDLE_TIME : INFINITY;
    if (chosen != AOI_IDLE) {
        s->busy[chosen] = 1;
        s->polled_at[chosen] = now + AOI_POLL_TIME;
    }
    return chosen;
}

static inline void aoi_report_now(aoi_scheduler *s, int n, int delivered, double sampled_at)
{
    if (n < 0 || n >= AOI_SOURCE_COUNT) {
        return;
    }
    int was_chosen = s->busy[n];
    s->polled_at[n] = fmin(was_chosen ? s->polled_at[n] : fmax(s->polled_at[n], sampled_at), s->now);
    aoi_end_poll(s, n, delivered);
    if (delivered) {
        s->born[n] = fmax(s->born[n], fmin(sampled_at, s->now));
    } else if (was_chosen) {
        aoi_learn(s, n, aoi_since(n, s->polled_at[n], s->now));
    }
}

#if DBL_MANT_DIG >= 53
/* Every age starts at 0, and every credit full. */
static inline void aoi_start(aoi_scheduler *s, double now)
{
    aoi_start_at(s, now);
}

/* The source to poll now, in O(N). It is busy until its report, or until that is long overdue. */
static inline int aoi_choose(aoi_scheduler *s, double now)
{
    aoi_set_clock(s, now);
    return aoi_choose_now(s);
}

/* The end of a poll. sampled_at is when the delivered sample was taken, on the same clock. */
static inline void aoi_report(aoi_scheduler *s, int source, int delivered, double sampled_at, double now)
{
    aoi_set_clock(s, now);
    aoi_report_now(s, source, delivered, sampled_at);
}
#else
#define aoi_start(s, now) this_double_is_too_short_for_a_clock_use_aoi_start_ms
#endif

static inline void aoi_start_ms(aoi_scheduler *s, uint32_t now)
{
    aoi_start_at(s, 0.0);
    s->ms = now;
}

static inline int aoi_choose_ms(aoi_scheduler *s, uint32_t now)
{
    aoi_set_ms(s, now);
    return aoi_choose_now(s);
}

static inline void aoi_report_ms(aoi_scheduler *s, int source, int delivered, uint32_t sampled_at, uint32_t now)
{
    uint32_t age = now - sampled_at;
    aoi_set_ms(s, now);
    aoi_report_now(s, source, delivered, age >> 31 ? 0.0 : -(double) age * AOI_MILLISECOND);
}

static inline double aoi_credit_ms(aoi_scheduler *s, int source, uint32_t now)
{
    aoi_set_ms(s, now);
    return aoi_credit(s, source, 0.0);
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
        "valve"
    };
    return source < AOI_SOURCE_COUNT ? names[source] : NULL;
}

#endif
/* aoi-env b2e8297cd1f69ddc */
