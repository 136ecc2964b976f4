/* A scheduler that follows the ages, written by aoi-env. Its weighted AoI is 60.01 (simulated).
 *
 *     static aoi_scheduler s;
 *     aoi_start(&s, now());
 *     for (;;) {
 *         int source = aoi_choose(&s, now());
 *         ... poll it, or wait if it is AOI_IDLE ...
 *         aoi_report(&s, source, delivered, sampled_at, now());
 *     }
 *
 * Times are in ms, from any origin. A clock that steps back is taken to have stood still.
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

#define AOI_FORMAT 4
#define AOI_SOURCE_COUNT 2
#define AOI_SERVER_COUNT 1 /* choose once for each that is free */
#define AOI_IDLE 2 /* nothing is to be polled: wait for AOI_IDLE_TIME, and choose again */
#define AOI_IDLE_TIME 12.900000000000002
#define AOI_POLL_TIME 0.0
#ifndef AOI_MILLISECOND
#define AOI_MILLISECOND 1.0
#endif
#ifndef AOI_MAX_BACKOFF /* a silent source is probed at least so often, where the link has room */
#define AOI_MAX_BACKOFF 300000.0
#endif
#ifndef AOI_LEARNING /* with 0 it learns only what a failure takes, as adaptive-index does */
#define AOI_LEARNING 1
#endif

typedef struct {
    double polls;
    double losses;
    double modelled; /* the losses that the model expected of those polls */
} aoi_counts;

typedef struct {
    /* What the index goes by: the source's columns of these names, or what was learned instead. */
    double success;
    double served;
    double served_variance;
    double failed;
    double failed_variance;
    double probe_cost;
    double probe_scale;
    double alarm_scale;
    double spare_time;
    double stalled_weight;
    double interval;
    double outage_share;
    double outage_time;

    double balance; /* of a duty cycle that the index keeps itself */
    double last_failure; /* how long it took */
    double earlier_failure;
    double reply_mean;
    double reply_variance;
    aoi_counts recent;
    aoi_counts lasting;
    double outages;
    double time_down;
    double time_watched;
    double heard_at; /* the start of its last poll that succeeded */
    double first_failure; /* the start of the poll after that, if it failed */

    uint8_t is_failure_measured; /* as its failures do not take what the model says */
    uint8_t has_answered;
    uint8_t fails_quickly;
    uint8_t is_woken; /* a source that fell silent with it has returned */
    uint8_t was_woken_while_busy; /* so that poll came too early to tell */
    uint8_t was_cut_off; /* with the others, in its present run of failures */
} aoi_kept;

/* What the sources have in common. */
typedef struct {
    double level;
    double aoi;
    double jam; /* the share of a failed poll for which no server is free */
    double price; /* to the others, of a unit of a server's time */
    double probe_spacing;
    double max_backoff;
    double level_factor; /* the designed level, over what the simpler plan here makes of the model */
    double aoi_factor;
    double excess_loss; /* of the pool, over the model's */
    int is_revised; /* whether anything that was learned contradicts the model */
    uint32_t polls_to_go; /* until the next plan */
} aoi_plan;

/* A run of failures of sources that were healthy until then. */
typedef struct {
    double last_reply;
    double first_failure;
    double chance;
    uint32_t failures;
} aoi_cable;


typedef struct {
    double born[AOI_SOURCE_COUNT];      /* when its newest sample was taken */
    double polled_at[AOI_SOURCE_COUNT]; /* its last sampling instant */
    double credit[AOI_SOURCE_COUNT];    /* as it was at charged_at */
    double charged_at[AOI_SOURCE_COUNT];
    double charged[AOI_SOURCE_COUNT];   /* for its last poll */
    aoi_kept kept[AOI_SOURCE_COUNT];
    aoi_plan plan;
    aoi_cable cable;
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
    double stalled_weight;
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
    double importance;
    double quick_failure;
} aoi_source;

static const aoi_source aoi_sources[AOI_SOURCE_COUNT] = {
    {16.545558670898576, 2725.501554357036, 10.0, 1.0, -1.0, 0.8, 0.99, 10.0, 50.0, 300.0, 0.0, 15281.652475686715, 430.1748315168407, 109.54161949759974, 0.028982053850335223, 12.726780744837493, 1.0, 0.0, 0.0, 25.757083775140526, 0.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.8, 150.0},
    {51.86611705976916, 3201.2031064578487, 20.0, 1.0, -1.0, 0.2, 0.99, 20.0, 200.0, 300.0, 0.0, 66020.72200097975, 862.38920344323, 438.16647799039896, 0.01601577905435994, 23.57955506433034, 1.0, 0.0, 0.0, 46.609858094633374, 0.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.2, 150.0}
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
    double level;
    double slot;
    double poll_time;
    double aoi;
    double by_deadline;
    double has_budgets;
    double idle_below;
    double thrift;
    double savings;
    double staleness;
    double freshness;
    double lead;
    double ramp;
    double reach;
    double patience;
    double lateness;
    double probe_spacing;
    double max_backoff;
} aoi_tuned = {
    29.798809181353427,
    16.423641082315754,
    0.0,
    58.6966477990399,
    0.0,
    0.0,
    -INFINITY,
    1.0,
    3.0,
    0.5,
    0.0,
    1.0,
    2.0,
    0.0,
    0.0,
    1.0,
    7.0,
    INFINITY
};

/* 1 - exp(-x), which must not round to 0. */
static inline double aoi_faded(double x)
{
    return fmax(1 - exp(-x), fmin(x, 1e-9));
}

/* About the time from its last success to its last failure. */
static inline double aoi_silence(const aoi_scheduler *s, int n, double now)
{
    const aoi_source *of = &aoi_sources[n];
    double unheard = aoi_since(n, s->born[n], now) - aoi_since(n, s->polled_at[n], now);
    return s->failures[n] > 0 ? fmax(unheard - (of->arrival + of->period / 2), 0.0) : 0.0;
}

/* Of so many failures in a row. */
static inline double aoi_chance(const aoi_scheduler *s, int n, double silence, uint32_t failures)
{
    const aoi_kept *kept = &s->kept[n];
    double chance = pow(1 - kept->success * (1 - kept->outage_share), (double) failures);
    if (kept->outage_share > 0) {
        chance += kept->outage_share * exp(-silence / (3.0 * kept->outage_time));
    }
    return chance;
}

/* Whether some source has failed more often in a row than its model can explain. */
static inline int aoi_has_dead_source(const aoi_scheduler *s, double now)
{
    for (int n = 0; n < AOI_SOURCE_COUNT; n++) {
        if (s->failures[n] >= 2 && aoi_chance(s, n, aoi_silence(s, n, now), s->failures[n]) < 1e-09) {
            return 1;
        }
    }
    return 0;
}

/* The chance that the link is up, and for how long an update would then have been waiting. */
static inline double aoi_belief(const aoi_scheduler *s, int n, double now, double *waited)
{
    const aoi_kept *kept = &s->kept[n];
    double since_poll = aoi_since(n, s->polled_at[n], now);
    double silence = aoi_silence(s, n, now);
    double failures = (double) s->failures[n];
    double share = kept->outage_share;
    double memory = kept->outage_time * (1 - share);
    double forgotten = aoi_faded(since_poll / memory);
    double was_down = 0.0;
    if (failures > 0) {
        double prior = share * aoi_faded(fmin(fmax(silence / failures, kept->served), kept->interval) / memory);
        was_down = prior / (prior + (1 - prior) * pow(1 - kept->success, failures) + DBL_MIN);
    }
    double stayed_up = (1 - was_down) * (1 - share * forgotten);
    double came_back = was_down * (1 - share) * forgotten;
    double up = stayed_up + came_back;
    *waited = since_poll + silence * (stayed_up + came_back * forgotten * forgotten) / (up + DBL_MIN);
    return up;
}

static inline int aoi_refuses(const aoi_scheduler *s, int n)
{
    return s->plan.is_revised && s->kept[n].fails_quickly;
}

/* Of so many plain losses in a row. Its own last polls may suggest a higher rate than is priced. */
static inline double aoi_chance_of_losses(const aoi_scheduler *s, int n, uint32_t failures)
{
    const aoi_kept *kept = &s->kept[n];
    double suspected = s->plan.is_revised ? kept->recent.losses / (kept->recent.polls + 1) : 0.0;
    return pow(fmax(1 - kept->success, suspected), (double) failures);
}

/* How many times rarer its run of failures is than the rarest that passes for chance. */
static inline double aoi_rarity(const aoi_scheduler *s, int n, double now)
{
    double false_alarm = fmax(1.0, s->kept[n].alarm_scale * s->kept[n].probe_cost);
    double chance = aoi_chance_of_losses(s, n, s->failures[n]);
    if (s->kept[n].outage_share > 0 && !aoi_refuses(s, n)) { /* no outage excuses hammering */
        chance = fmax(chance, aoi_chance(s, n, aoi_silence(s, n, now), s->failures[n]));
    }
    return 0.003 / false_alarm / (chance + DBL_MIN);
}

static inline int aoi_is_silent(const aoi_scheduler *s, int n, double now)
{
    return s->failures[n] >= 2 && aoi_rarity(s, n, now) > 1;
}

/* The time from one probe of a silent source to the next. The rest between them doubles with each
 * failure. A source that only times out is probed sooner where that costs the others little. */
static inline double aoi_backoff(const aoi_scheduler *s, int n, double now)
{
    const aoi_kept *kept = &s->kept[n];
    if (kept->is_woken) {
        return kept->failed;
    }
    double doublings = fmin((double) s->failures[n] - 2, 60.0);
    doublings = fmin(doublings, log(aoi_rarity(s, n, now)) / log(8.0));
    double least_rest = fmax(sqrt(kept->probe_scale * kept->probe_cost), kept->interval);
    double rest = fmax(least_rest, kept->failed * pow(2.0, doublings));
    if (!aoi_refuses(s, n)) {
        rest = fmin(rest, s->plan.probe_spacing * kept->probe_cost - kept->failed);
        if (kept->has_answered || !s->plan.is_revised) {
            doublings = fmin(aoi_silence(s, n, now) / (20.0 * kept->failed), 60.0);
            rest = fmin(rest, least_rest * pow(2.0, doublings));
        }
    }
    return fmin(kept->failed + rest, s->plan.max_backoff);
}

/* A mean and a variance that forget. One stall of the station counts for only so much. */
static inline void aoi_time_reply(aoi_kept *kept, double took)
{
    double longest = 30.0 * fmax(kept->served, kept->reply_mean + sqrt(kept->reply_variance));
    double error = fmin(took, longest) - kept->reply_mean;
    kept->reply_mean += error / 50.0;
    kept->reply_variance += error * error / 50.0;
    kept->reply_variance *= 1 - 1 / 50.0;
}

static inline int aoi_is_far_from(double modelled, double time)
{
    return fabs(time - modelled) > 0.1 * modelled;
}

/* Takes the measured replies for the model's, if they contradict it. Returns whether they do. */
static inline int aoi_believe_replies(aoi_scheduler *s, int n)
{
    const aoi_source *of = &aoi_sources[n];
    aoi_kept *kept = &s->kept[n];
    double variance = fmax(kept->reply_variance, of->served_variance * AOI_SERVER_COUNT);
    double standard_error = sqrt(variance / (2 * 50.0));
    int is_surprise = fabs(kept->reply_mean - of->served) > 4.0 * standard_error;
    if (is_surprise && aoi_is_far_from(of->served, kept->reply_mean)) {
        kept->served = fmax(kept->reply_mean, 0.001 * of->served); /* a coarse clock can read 0 */
        kept->served_variance = kept->reply_variance / AOI_SERVER_COUNT;
        return 1;
    }
    kept->served = of->served;
    kept->served_variance = of->served_variance;
    return 0;
}

/* A failure takes the median of the last three, where that contradicts the model. */
static inline void aoi_time_failure(aoi_scheduler *s, int n, double took)
{
    const aoi_source *of = &aoi_sources[n];
    aoi_kept *kept = &s->kept[n];
    double low = fmin(kept->last_failure, kept->earlier_failure);
    double high = fmax(kept->last_failure, kept->earlier_failure);
    double median = fmin(fmax(took, low), high);
    double off = median - of->failed;
    double jitter = 0.001 * of->failed;
    double scatter = of->failed_scatter + jitter * jitter;
    kept->is_failure_measured = off * off * (double) s->failures[n] > 4.0 * 4.0 * scatter;
    kept->failed = kept->is_failure_measured ? median : of->failed;
    kept->fails_quickly = took < of->quick_failure;
    kept->earlier_failure = kept->last_failure;
    kept->last_failure = took;
}

/* A timeout is rare and costly, so a rate learned from one source alone would be mostly luck. The
 * sources share one excess over their modelled loss, unless one of them shows otherwise. */

static inline void aoi_count(aoi_counts *counts, double memory, int is_lost, double modelled)
{
    double kept = 1 - 1 / memory;
    counts->polls = kept * counts->polls + 1;
    counts->losses = kept * counts->losses + is_lost;
    counts->modelled = kept * counts->modelled + modelled;
}

/* With one reply more, as a few counts are read only when they look bad. */
static inline double aoi_excess(const aoi_counts *counts)
{
    return (counts->losses - counts->modelled) / (counts->polls + 1);
}

/* Whether the counts speak against so much excess loss, by the likelihood ratio. One loss more or
 * less is always let pass, and a model that has held so far takes more to overturn. */
static inline int aoi_contradict(const aoi_scheduler *s, const aoi_counts *counts, double excess)
{
    double expected = counts->modelled + excess * counts->polls;
    expected = fmin(fmax(expected, 1e-06 * counts->polls), 0.99 * counts->polls);
    if (fabs(counts->losses - expected) <= 1) {
        return 0;
    }
    double losses = counts->losses > expected ? counts->losses - 1 : counts->losses + 1;
    double replies = counts->polls - losses;
    double ratio = losses * log(losses / expected) + replies * log(replies / (counts->polls - expected));
    return ratio > (s->plan.is_revised ? 5.0 : 10.0);
}

/* Only a poll that follows a reply counts, so an outage is not heavy loss. Polling less would
 * avoid no outage, so those count only where they keep coming. */
static inline void aoi_count_run(aoi_scheduler *s, int n, int is_lost, int is_outage)
{
    const aoi_source *of = &aoi_sources[n];
    aoi_kept *kept = &s->kept[n];
    double up = 1.0;
    if (of->outage_share > 0) {
        double gap = (is_lost ? kept->first_failure : s->polled_at[n]) - kept->heard_at;
        up -= of->outage_share * aoi_faded(gap / (of->outage_time * (1 - of->outage_share)));
    }
    aoi_count(&kept->recent, 100, is_lost, 1 - up * of->success);
    if (!is_outage) {
        aoi_count(&kept->lasting, 5000, is_lost, 1 - up * of->success);
    }
    if (aoi_contradict(s, &kept->recent, of->success - kept->success)) { /* the link has changed */
        kept->lasting = kept->recent;
    }
}

/* The first round pools all sources. One bad link can lift the pool above all the others, so only
 * those above it leave it in the next. */
static inline void aoi_pool_losses(aoi_scheduler *s)
{
    aoi_counts pool = {0.0, 0.0, 0.0};
    for (int round = 0; round < 3; round++) {
        aoi_counts members = {0.0, 0.0, 0.0};
        for (int n = 0; n < AOI_SOURCE_COUNT; n++) {
            const aoi_counts *own = &s->kept[n].lasting;
            int is_above = round > 0 && aoi_excess(own) > aoi_excess(&pool);
            if (!is_above || !aoi_contradict(s, own, aoi_excess(&pool))) {
                members.polls += own->polls;
                members.losses += own->losses;
                members.modelled += own->modelled;
            }
        }
        pool = members;
    }
    int is_impossible = pool.modelled <= 0 && pool.losses > 0.5; /* a loss, under a model with none */
    s->plan.excess_loss = is_impossible || aoi_contradict(s, &pool, 0.0) ? aoi_excess(&pool) : 0.0;
}

/* Takes the source's own loss, or else the pool's. Returns whether that is not the model's. */
static inline int aoi_believe_losses(aoi_scheduler *s, int n)
{
    double modelled = aoi_sources[n].success;
    aoi_kept *kept = &s->kept[n];
    double excess = s->plan.excess_loss;
    if (aoi_contradict(s, &kept->lasting, excess)) {
        excess = aoi_excess(&kept->lasting);
    }
    kept->success = fmin(fmax(modelled - excess, fmin(modelled, 1 - 0.99)), 1.0);
    return fabs(excess) > 0;
}

/* For what share of the time a link is down, and for how long at a time, where the model has no
 * outages for it. */

/* At a reply. `was_down` says whether the failures before it were an outage. */
static inline void aoi_count_outage(aoi_scheduler *s, int n, int was_down)
{
    aoi_kept *kept = &s->kept[n];
    double fading = 1 - 1.0 / 3000;
    double down_since = (kept->heard_at + kept->first_failure) / 2;
    kept->outages = fading * kept->outages + was_down;
    kept->time_down = fading * kept->time_down + (was_down ? s->polled_at[n] - down_since : 0.0);
    kept->time_watched = fading * kept->time_watched + (s->polled_at[n] - kept->heard_at);
}

/* Returns whether it takes the link for one that has outages, against the model. */
static inline int aoi_believe_outages(aoi_scheduler *s, int n)
{
    const aoi_source *of = &aoi_sources[n];
    aoi_kept *kept = &s->kept[n];
    if (of->outage_share <= 0 && kept->time_down > 0.001 * kept->time_watched) {
        kept->outage_share = fmin(kept->time_down / kept->time_watched, 0.99);
        kept->outage_time = kept->time_down / kept->outages;
        return 1;
    }
    kept->outage_share = of->outage_share;
    kept->outage_time = of->outage_time;
    return 0;
}

/* Sources that fell silent together may share a cable, so the reply of one speaks for all. */

/* Wakes those that may have gone down between the starts of these two polls. */
static inline void aoi_wake(aoi_scheduler *s, double last_reply, double first_failure, int was_cut)
{
    for (int n = 0; n < AOI_SOURCE_COUNT; n++) {
        aoi_kept *kept = &s->kept[n];
        if (s->failures[n] > 0 && kept->heard_at <= first_failure && last_reply <= kept->first_failure) {
            kept->is_woken = 1;
            kept->was_woken_while_busy = s->busy[n];
            kept->was_cut_off = kept->was_cut_off || was_cut;
        }
    }
}

/* The first failure of a source that had answered. */
static inline void aoi_note_fall(aoi_scheduler *s, int n)
{
    aoi_cable *cable = &s->cable;
    if (cable->failures == 0) {
        cable->last_reply = s->kept[n].heard_at;
        cable->first_failure = s->polled_at[n];
        cable->chance = 1.0;
    }
    cable->failures++;
    cable->chance *= 1 - s->kept[n].success * (1 - aoi_sources[n].outage_share);
}

/* After any reply. Returns whether the failures before it were too many in a row for chance. */
static inline int aoi_note_mending(aoi_scheduler *s)
{
    aoi_cable *cable = &s->cable;
    int was_cut = cable->failures >= 3 && cable->chance < 0.003 * 0.003;
    if (was_cut) {
        aoi_wake(s, cable->last_reply, cable->first_failure, 1);
    }
    cable->failures = 0;
    return was_cut;
}

/* The intervals and prices that follow from what was learned. A turn is a poll and its retries. */

static inline double aoi_turn_time(const aoi_kept *kept)
{
    return kept->served + kept->failed * (1 - kept->success) / kept->success;
}

static inline double aoi_failure_scatter(const aoi_scheduler *s, int n)
{
    return s->kept[n].is_failure_measured ? 0.0 : aoi_sources[n].failed_scatter;
}

/* The variance of a turn, over its mean. */
static inline double aoi_turn_price(const aoi_scheduler *s, int n)
{
    const aoi_kept *kept = &s->kept[n];
    double loss = 1 - kept->success;
    double turn = aoi_turn_time(kept);
    double longer = kept->failed - kept->served;
    double variance = kept->served_variance * AOI_SERVER_COUNT + loss * longer * longer;
    variance += aoi_failure_scatter(s, n) * loss / kept->success;
    return variance / turn + loss * turn;
}

/* The share of the time that a source should have, where its price is raised by `markup`. */
static inline double aoi_time_share(const aoi_scheduler *s, int n, double cheapest, double markup)
{
    double need = aoi_sources[n].importance * aoi_turn_time(&s->kept[n]);
    return sqrt(need / (fmax(aoi_turn_price(s, n) - cheapest, 0.0) + markup));
}

/* The markup at which the shares fill the time. Newton's method rises to it from below. */
static inline double aoi_markup(const aoi_scheduler *s, double cheapest)
{
    double markup = 0.0;
    for (int n = 0; n < AOI_SOURCE_COUNT; n++) {
        double need = aoi_sources[n].importance * aoi_turn_time(&s->kept[n]);
        markup = fmax(markup, need - fmax(aoi_turn_price(s, n) - cheapest, 0.0));
    }
    for (int round = 0; round < 20; round++) {
        double total = 0.0;
        double slope = 0.0;
        for (int n = 0; n < AOI_SOURCE_COUNT; n++) {
            double share = aoi_time_share(s, n, cheapest, markup);
            total += share;
            slope += share / (fmax(aoi_turn_price(s, n) - cheapest, 0.0) + markup);
        }
        if (total < 1.001) {
            break;
        }
        markup += total * (total * total - 1) / slope;
    }
    return markup;
}

/* Shares out the time so that even gaps cost least, as if there were one server. */
static inline void aoi_plan_turns(aoi_scheduler *s)
{
    double cheapest = INFINITY;
    for (int n = 0; n < AOI_SOURCE_COUNT; n++) {
        cheapest = fmin(cheapest, aoi_turn_price(s, n));
    }
    double markup = aoi_markup(s, cheapest);
    double waiting = 0.0; /* the part of the AoI that is not spent on the air */
    double on_the_air = 0.0;
    double stalled = 0.0; /* the share of the time that failures take */
    double inverse_level = 0.0;
    for (int n = 0; n < AOI_SOURCE_COUNT; n++) {
        const aoi_source *of = &aoi_sources[n];
        aoi_kept *kept = &s->kept[n];
        double share = aoi_time_share(s, n, cheapest, markup);
        double turn = aoi_turn_time(kept);
        double gap = turn / share;
        double success = kept->success * (1 - kept->outage_share);
        double failing = (1 - success) * kept->failed;
        kept->spare_time = gap - turn;
        kept->interval = gap / AOI_SERVER_COUNT;
        if (of->duty_cycle < 1) {
            kept->interval = fmax(kept->interval, of->airtime / of->duty_cycle / kept->success);
        }
        waiting += (of->importance * gap + share * aoi_turn_price(s, n)) / 2;
        on_the_air += of->importance * turn * kept->success;
        stalled += share * failing / (failing + success * kept->served);
        inverse_level += share * share / (of->importance * gap);
    }
    s->plan.level = s->plan.level_factor / inverse_level;
    s->plan.aoi = s->plan.aoi_factor * (waiting + on_the_air);
    s->plan.price = s->plan.aoi_factor * waiting / AOI_SERVER_COUNT / AOI_SERVER_COUNT;
    s->plan.jam = pow(fmin(stalled, 1.0), AOI_SERVER_COUNT - 1) / AOI_SERVER_COUNT;
}

/* Many silent sources share what one may take of the time. */
static inline void aoi_plan_probes(aoi_scheduler *s)
{
    double failing = 0.0;
    double round_of_probes = 0.0;
    for (int n = 0; n < AOI_SOURCE_COUNT; n++) {
        if (s->failures[n] > 1) {
            failing += 1.0 / AOI_SERVER_COUNT;
            round_of_probes += s->kept[n].failed / AOI_SERVER_COUNT;
        }
    }
    s->plan.probe_spacing = s->plan.is_revised ? 30.0 * fmax(failing, 1.0) : aoi_tuned.probe_spacing;
    s->plan.max_backoff = fmax(AOI_MAX_BACKOFF, round_of_probes / 0.5);
}

static inline void aoi_plan_as_modelled(aoi_scheduler *s)
{
    s->plan.level = aoi_tuned.level;
    s->plan.aoi = aoi_tuned.aoi;
    s->plan.jam = 1.0;
    for (int n = 0; n < AOI_SOURCE_COUNT; n++) {
        s->kept[n].spare_time = aoi_sources[n].spare_time;
        s->kept[n].interval = aoi_sources[n].interval;
    }
}

/* The variance that costs as much as a failure of this source does by holding up the others. */
static inline double aoi_held_up(const aoi_scheduler *s, int n)
{
    double held_up = 0.0;
    for (int other = 0; other < AOI_SOURCE_COUNT; other++) {
        double wait = other == n ? 0.0 : fmax(s->kept[n].failed - s->kept[other].spare_time, 0.0);
        held_up += aoi_sources[other].importance * wait * wait;
    }
    return s->plan.jam * held_up;
}

/* This takes O(N), so a source gets the plan's prices at its own next report. */
static inline void aoi_price(aoi_scheduler *s, int n)
{
    const aoi_source *of = &aoi_sources[n];
    aoi_kept *kept = &s->kept[n];
    kept->failed_variance = of->failed_variance;
    kept->probe_cost = of->probe_cost;
    kept->probe_scale = of->probe_scale;
    kept->alarm_scale = of->alarm_scale;
    kept->stalled_weight = of->stalled_weight;
    if (s->plan.is_revised || kept->is_failure_measured) {
        double held_up = aoi_held_up(s, n);
        double scatter = aoi_failure_scatter(s, n);
        kept->failed_variance = scatter / AOI_SERVER_COUNT + held_up;
        kept->probe_cost = kept->failed + (scatter + held_up) / (2 * s->plan.aoi);
    }
    if (s->plan.is_revised) {
        kept->probe_scale = 2 * s->plan.price / of->importance;
        kept->alarm_scale = s->plan.price / (s->plan.aoi * kept->interval);
        kept->stalled_weight = of->importance + (1 - of->importance) * s->plan.jam;
    }
}

/* The model stands until something that was learned contradicts it. This takes O(N). */
static inline void aoi_replan(aoi_scheduler *s)
{
    int is_revised = 0;
    aoi_pool_losses(s);
    for (int n = 0; n < AOI_SOURCE_COUNT; n++) {
        is_revised |= aoi_believe_losses(s, n);
        is_revised |= aoi_believe_outages(s, n);
        is_revised |= aoi_believe_replies(s, n);
        is_revised |= aoi_is_far_from(aoi_sources[n].failed, s->kept[n].failed);
    }
    s->plan.is_revised = is_revised || aoi_has_dead_source(s, s->now);
    if (s->plan.is_revised) {
        aoi_plan_turns(s);
    } else {
        aoi_plan_as_modelled(s);
    }
    s->plan.polls_to_go = AOI_SOURCE_COUNT;
}

static inline void aoi_learn_from_failure(aoi_scheduler *s, int n)
{
    aoi_kept *kept = &s->kept[n];
    if (s->failures[n] == 1) {
        kept->first_failure = s->polled_at[n];
        if (kept->has_answered) {
            aoi_note_fall(s, n);
        }
    }
    kept->is_woken = kept->was_woken_while_busy;
    kept->was_woken_while_busy = 0;
}

/* Of a run of failures that has just ended, from plain losses and any outages in the model. */
static inline double aoi_chance_of_run(const aoi_scheduler *s, int n, uint32_t failures)
{
    if (failures < 2) {
        return 1.0;
    }
    if (aoi_sources[n].outage_share > 0) {
        return aoi_chance(s, n, s->polled_at[n] - s->kept[n].heard_at, failures);
    }
    return aoi_chance_of_losses(s, n, failures);
}

/* `failures` is the length of the run that this reply has ended. */
static inline void aoi_learn_from_reply(aoi_scheduler *s, int n, uint32_t failures)
{
    aoi_kept *kept = &s->kept[n];
    double chance = aoi_chance_of_run(s, n, failures);
    /* A model that has held so far takes more to overturn. */
    int was_down = chance < (s->plan.is_revised ? 0.003 : 1e-09);
    int is_mended = aoi_note_mending(s);
    if (was_down && !is_mended && !kept->is_woken) {
        aoi_wake(s, kept->heard_at, kept->first_failure, 0);
    }
    if (!kept->was_cut_off && !(is_mended && failures > 0)) {
        aoi_count_run(s, n, failures > 0, chance < 0.003);
    }
    aoi_count_outage(s, n, was_down);
    kept->heard_at = s->polled_at[n];
    kept->has_answered = 1;
    kept->is_woken = 0;
    kept->was_woken_while_busy = 0;
    kept->was_cut_off = 0;
}

static inline void aoi_learn(aoi_scheduler *s, int n, uint32_t failures_before, double took)
{
    int has_failed = s->failures[n] > 0;
    int has_news = has_failed || failures_before > 0;
    if (took >= 0 && has_failed) {
        aoi_time_failure(s, n, aoi_tuned.poll_time + took);
    } else if (took >= 0) {
        aoi_time_reply(&s->kept[n], aoi_tuned.poll_time + took);
    }
    if (AOI_LEARNING) {
        if (has_failed) {
            aoi_learn_from_failure(s, n);
        } else {
            aoi_learn_from_reply(s, n, failures_before);
        }
        s->plan.polls_to_go--;
        if (has_news || s->plan.polls_to_go == 0) {
            aoi_replan(s);
        }
    }
    aoi_plan_probes(s);
    aoi_price(s, n);
}

static inline void aoi_start_index(aoi_scheduler *s)
{
    for (int n = 0; n < AOI_SOURCE_COUNT; n++) {
        const aoi_source *of = &aoi_sources[n];
        aoi_kept *kept = &s->kept[n];
        kept->success = of->success;
        kept->served = kept->reply_mean = of->served;
        kept->served_variance = of->served_variance;
        kept->reply_variance = of->served_variance * AOI_SERVER_COUNT;
        kept->failed = kept->last_failure = kept->earlier_failure = of->failed;
        kept->outage_share = of->outage_share;
        kept->outage_time = of->outage_time;
        kept->balance = -of->airtime;
        aoi_price(s, n);
    }
    /* The plan here knows nothing of budgets and deadlines, so it only scales the designed one. */
    s->plan.level_factor = s->plan.aoi_factor = 1.0;
    aoi_plan_turns(s);
    s->plan.level_factor = aoi_tuned.level / s->plan.level;
    s->plan.aoi_factor = aoi_tuned.aoi / s->plan.aoi;
    aoi_plan_as_modelled(s);
    aoi_plan_probes(s);
    s->plan.polls_to_go = AOI_SOURCE_COUNT;
}

static inline void aoi_shift_index(aoi_scheduler *s, double by)
{
    for (int n = 0; n < AOI_SOURCE_COUNT; n++) {
        s->kept[n].heard_at += by;
        s->kept[n].first_failure += by;
    }
    s->cable.last_reply += by;
    s->cable.first_failure += by;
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

static inline double aoi_urgency(const aoi_source *of, double served, double age)
{
    double slack = of->deadline - age - served;
    double early = slack - aoi_tuned.lead * aoi_tuned.slot - of->relay_loss * of->deadline / 2;
    return slack < 0 ? aoi_tuned.lateness : exp(-fmax(early, 0.0) / (aoi_tuned.ramp * aoi_tuned.slot));
}

/* The airtime that a paced source has to spare. */
static inline double aoi_savings(const aoi_scheduler *s, int n, double now)
{
    const aoi_source *of = &aoi_sources[n];
    double saved = 0.99 * of->duty_cycle * aoi_since(n, s->polled_at[n], now);
    return fmin(s->kept[n].balance + saved, aoi_tuned.savings * of->airtime);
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

/* The index of a probe. `due` is the share of its gap that has passed. */
static inline double aoi_probe(const aoi_scheduler *s, double due)
{
    if (due < 1) {
        return -DBL_MAX / 8 * (2 - due);
    }
    return (aoi_tuned.by_deadline > 0 ? 0.1 : 4.0) * s->plan.level * due * due;
}

/* The index of a source that is not silent. `fill` is the share of its credit that is left. */
static inline double aoi_worth(const aoi_scheduler *s, int n, double now, double fill)
{
    const aoi_source *of = &aoi_sources[n];
    const aoi_kept *kept = &s->kept[n];
    double age = aoi_since(n, s->born[n], now);
    double since_poll = aoi_since(n, s->polled_at[n], now);
    double unheard = since_poll + aoi_silence(s, n, now);
    double waited = unheard;
    double up = kept->outage_share > 0 ? aoi_belief(s, n, now, &waited) : 1.0;
    double worth;
    double gain = aoi_gain(of, age, unheard, &worth);
    double success = up * kept->success;
    double slot = success * kept->served + (1 - success) * kept->failed;
    double weight = of->weight * (fill < 1 ? pow(fill, aoi_tuned.thrift) : 1.0);
    if (s->failures[n] > 0) {
        weight *= pow(up, aoi_tuned.patience);
    }
    double urgency = of->deadline > 0 && gain > 0 ? aoi_urgency(of, kept->served, age) : 0.0;
    double index = of->urgency * s->plan.level * urgency * up;
    if (aoi_tuned.by_deadline > 0) {
        double in_time = fmax(of->deadline - (age - gain) - kept->served, 0.0);
        if (in_time > 0) {
            in_time *= pow(in_time / (10 * aoi_tuned.slot), aoi_tuned.reach);
        }
        double overdue = since_poll / kept->interval;
        index += weight * success * (1 - of->relay_loss) * in_time * urgency / slot;
        return index + 0.001 * s->plan.level * overdue * overdue;
    }
    if (of->age_power < 1 || of->age_power > 1) {
        /* The weight holds the slope of the cost at the designed interval, so that one counts. */
        double fresh = of->arrival + of->period / 2 + of->relay_delay + kept->served;
        weight *= pow((waited + fresh) / (of->interval + fresh), of->age_power - 1);
    }
    double sure = s->failures[n] > 0 ? success : kept->success;
    double longer = kept->served - kept->failed;
    double variance = sure * kept->served_variance + (1 - sure) * kept->failed_variance;
    variance += kept->stalled_weight * sure * (1 - sure) * longer * longer;
    double retries = (2 - (2 - 0.25) * kept->success) * slot * up;
    waited *= worth / (unheard + DBL_MIN);
    index += (weight * waited * (success * gain + retries) - variance) / slot;
    if (s->failures[n] > 0 && kept->failed > kept->interval) {
        /* It may be dead, so those that its timeout has held up go ahead of the retry. */
        index = fmin(index, aoi_probe(s, fmax(since_poll / kept->failed, 1.0)));
    }
    return index;
}

static inline double aoi_index(const aoi_scheduler *s, int n, double now)
{
    double fill = aoi_fill(s, n, now);
    if (fill < 0) {
        return -INFINITY;
    }
    double since_poll = aoi_since(n, s->polled_at[n], now);
    if (aoi_is_silent(s, n, now)) {
        double due = since_poll / aoi_backoff(s, n, now);
        /* An idle station may probe early, but not a source that asks to be left alone. */
        return due < 1 && aoi_refuses(s, n) ? -INFINITY : aoi_probe(s, due);
    }
    double longest = s->kept[n].is_woken ? s->kept[n].failed : s->plan.max_backoff;
    if (s->failures[n] >= 2 && since_poll >= longest) { /* in an outage that the model knows of */
        return aoi_probe(s, since_poll / longest);
    }
    return aoi_worth(s, n, now, fill);
}

/* Below it, waiting is better. An early probe would hold up a source that waits for its budget. */
static inline double aoi_least_index(const aoi_scheduler *s)
{
    double above_early_probes = aoi_tuned.has_budgets > 0 ? -DBL_MAX / 16 : -INFINITY;
    return fmax(aoi_tuned.idle_below * s->plan.level, above_early_probes);
}

/* What is polled, given the source of highest index. It is charged against its duty cycle. */
static inline int aoi_take(aoi_scheduler *s, int n, double now)
{
    if (n != AOI_IDLE && s->index[n] < aoi_least_index(s)) {
        n = AOI_IDLE;
    }
    if (n != AOI_IDLE) {
        s->kept[n].balance = fmax(aoi_savings(s, n, now), 0.0) - aoi_sources[n].airtime;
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
    aoi_shift_index(s, by);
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
    aoi_start_index(s);
    for (int n = 0; n < AOI_SOURCE_COUNT; n++) {
        s->credit[n] = aoi_sources[n].max_credit;
    }
    for (int k = 0; k < AOI_SERVER_COUNT; k++) {
        s->serving[k] = AOI_IDLE;
    }
}

/* `took` is the time since the sampling instant, or negative if that is not known. */
static inline void aoi_end_poll(aoi_scheduler *s, int n, int delivered, double took)
{
    uint32_t failures_before = s->failures[n];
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
    aoi_learn(s, n, failures_before, took);
}

static inline int aoi_choose_now(aoi_scheduler *s)
{
    double best = -INFINITY, now = s->now;
    int chosen = 0;
    for (int n = 0; n < AOI_SOURCE_COUNT; n++) {
        if (s->busy[n] && now - s->polled_at[n] > aoi_sources[n].longest_poll) {
            aoi_end_poll(s, n, 0, -1.0); /* its report was missed */
        }
    }
    for (int n = 0; n < AOI_SOURCE_COUNT; n++) {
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
    if (delivered) {
        s->born[n] = fmax(s->born[n], fmin(sampled_at, s->now));
    }
    aoi_end_poll(s, n, delivered, was_chosen ? aoi_since(n, s->polled_at[n], s->now) : -1.0);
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
/* aoi-env 0074a9c31d1108fa */
