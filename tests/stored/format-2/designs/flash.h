/* A cyclic polling schedule, written by aoi-env. Its weighted AoI is 21.8.
 *
 *     size_t position = 0;
 *     for (;;) poll(aoi_next_source(&position));
 */
#ifndef AOI_SCHEDULE_H
#define AOI_SCHEDULE_H

#include <stddef.h>
#include <stdint.h>

#define AOI_FORMAT 1
#define AOI_SOURCE_COUNT 2u
#define AOI_PATTERN_LENGTH 3u

typedef uint8_t aoi_source_t;

static const aoi_source_t aoi_pattern[AOI_PATTERN_LENGTH] = {
    0, 0, 1
};

#ifdef __AVR__
/* An AVR keeps that array in RAM, if your code names it. The function below reads this twin. */
#include <avr/pgmspace.h>
static const aoi_source_t aoi_in_flash[AOI_PATTERN_LENGTH] PROGMEM = {
    0, 0, 1
};
#define AOI_SLOT(k) pgm_read_byte(&aoi_in_flash[k])
#else
#define AOI_SLOT(k) aoi_pattern[k]
#endif

/* The source to poll now, in O(1). Advances *position, which starts at 0. */
static inline aoi_source_t aoi_next_source(size_t *position)
{
    if (*position >= AOI_PATTERN_LENGTH) {
        *position = 0;
    }
    return AOI_SLOT((*position)++);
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
/* aoi-env 5de64f8980d00196 */
