/* A cyclic polling schedule, written by aoi-env. Its weighted AoI is 40.39535.
 *
 *     size_t position = 0;
 *     for (;;) poll(aoi_next_source(&position));
 */
#ifndef AOI_SCHEDULE_H
#define AOI_SCHEDULE_H

#include <stddef.h>
#include <stdint.h>

#define AOI_FORMAT 1
#define AOI_SOURCE_COUNT 3u
#define AOI_PATTERN_LENGTH 22u

typedef uint8_t aoi_source_t;

static const aoi_source_t aoi_pattern[AOI_PATTERN_LENGTH] = {
    0, 1, 0, 0, 1, 0, 0, 1, 0, 0, 1, 0, 0, 1, 0, 1,
    0, 1, 0, 1, 0, 2
};

/* The source to poll now, in O(1). Advances *position, which starts at 0. */
static inline aoi_source_t aoi_next_source(size_t *position)
{
    if (*position >= AOI_PATTERN_LENGTH) {
        *position = 0;
    }
    return aoi_pattern[(*position)++];
}

/* A source's name in UTF-8, or NULL. The names take no space unless this is called. */
static inline const char *aoi_source_name(size_t source)
{
    static const char *const names[AOI_SOURCE_COUNT] = {
        "s0",
        "s1",
        "s2"
    };
    return source < AOI_SOURCE_COUNT ? names[source] : NULL;
}

#endif
