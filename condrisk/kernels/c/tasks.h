/* Work cut into tasks that threads share, with a result that does not depend on how many. */
#ifndef CONDRISK_TASKS_H
#define CONDRISK_TASKS_H

#include <stddef.h>
#include <stdint.h>

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif

typedef void Step(const void *job, int64_t task, void *scratch);

/* Call `work` for each task, and after it `merge`, if given, for one task at a time and in order.
 *
 * Each thread has `scratch_bytes` of its own, aligned to 64, of which the first `zeroed_bytes`
 * start at zero. Tasks must be cut without regard to `threads`. Returns 0, or 1 if out of memory.
 */
int run_tasks(const void *job, int64_t tasks, int64_t threads, size_t scratch_bytes,
              size_t zeroed_bytes, Step *work, Step *merge);

#endif
