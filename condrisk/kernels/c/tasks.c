/* A pool of threads that is started on first use, and afresh in a forked child.
 *
 * OpenMP would do the same, but GNU's hangs after a fork, and a second runtime clashes with torch's.
 */
#include "tasks.h"

#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#ifdef __x86_64__
#include <xmmintrin.h>
#endif

static void serve(void);

#ifdef _WIN32
#include <windows.h>
static SRWLOCK guard = SRWLOCK_INIT;
static CONDITION_VARIABLE posted = CONDITION_VARIABLE_INIT;
static void lock(void) { AcquireSRWLockExclusive(&guard); }
static void unlock(void) { ReleaseSRWLockExclusive(&guard); }
static void sleep_until_posted(void) { SleepConditionVariableSRW(&posted, &guard, INFINITE, 0); }
static void wake_all(void) { WakeAllConditionVariable(&posted); }
static void give_way(void) { SwitchToThread(); }
static DWORD WINAPI thread_main(void *unused) { return serve(), 0; }
static int start_thread(void) {
    HANDLE thread = CreateThread(NULL, 0, thread_main, NULL, 0, NULL);
    return thread && CloseHandle(thread);
}
#else
#include <pthread.h>
#include <sched.h>
#include <signal.h>
static pthread_mutex_t guard = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t posted = PTHREAD_COND_INITIALIZER;
static void lock(void) { pthread_mutex_lock(&guard); }
static void unlock(void) { pthread_mutex_unlock(&guard); }
static void sleep_until_posted(void) { pthread_cond_wait(&posted, &guard); }
static void wake_all(void) { pthread_cond_broadcast(&posted); }
static void give_way(void) { sched_yield(); }
static void *thread_main(void *unused) { return serve(), unused; }
static int start_thread(void) {
    pthread_t thread;
    sigset_t all, before; /* signals are the host's business */
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int failed = pthread_create(&thread, NULL, thread_main, NULL);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return !failed && !pthread_detach(thread);
}
#endif

/* A solver's next pass comes within a millisecond, and waking a thread costs much of that. */
#define POLLS_BEFORE_SLEEP 2000

typedef struct {
    const void *job;
    Step *work, *merge;
    int64_t tasks, free_seats;
    char *scratch;
    size_t scratch_bytes, zeroed_bytes;
    atomic_llong claimed, merged, seated;
    int shared; /* whether the pool has it; the caller's alone to read */
} Batch;

static Batch *current;
static int64_t started;
static atomic_ullong posts;

/* On a busy machine a thread loses its processor in mid-task, and the caller waits a whole time
 * slice for it. The caller then works alone for many times as long, which changes no result. */
#define LONGEST_WAIT 1e-3
#define ALONE_PER_WAIT 30
static double stalled_at, stalled_for;

static double now(void) {
    struct timespec time;
    timespec_get(&time, TIME_UTC);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

/* Returns the seconds that it took for `count` to reach `value`. */
static double wait_for(atomic_llong *count, int64_t value) {
    if (*count == value) return 0;
    double start = now();
    while (*count != value)
        if (now() - start > LONGEST_WAIT / 10) give_way();
    return now() - start;
}

static int post(Batch *batch);

/* Returns the seconds spent waiting for other threads. */
static double take_part(Batch *batch, int64_t seat) {
    double waited = 0;
#ifdef __x86_64__
    unsigned mode = _mm_getcsr(); /* subnormal numbers are a hundred times slower: flush them */
    _mm_setcsr(0x9fc0);
#endif
    char *scratch = batch->scratch + seat * batch->scratch_bytes;
    memset(scratch, 0, batch->zeroed_bytes);
    for (int64_t task; (task = batch->claimed++) < batch->tasks;) {
        /* Asking before each task lets a long call take the pool as soon as it is free. */
        if (!seat && !batch->shared && batch->free_seats && task + 1 < batch->tasks)
            batch->shared = post(batch);
        batch->work(batch->job, task, scratch);
        if (!batch->merge) continue;
        waited += wait_for(&batch->merged, task);
        batch->merge(batch->job, task, scratch);
        batch->merged++;
    }
#ifdef __x86_64__
    _mm_setcsr(mode);
#endif
    return waited;
}

static void serve(void) {
    unsigned long long seen = 0;
    for (int64_t seat = 0;;) {
        for (int polls = 0; seat && polls < POLLS_BEFORE_SLEEP && posts == seen; polls++) give_way();
        lock();
        while (posts == seen) sleep_until_posted();
        seen = posts;
        Batch *batch = current;
        seat = batch && batch->free_seats ? batch->free_seats-- : 0;
        if (seat) batch->seated++;
        unlock();
        if (!seat) continue;
        take_part(batch, seat);
        batch->seated--;
    }
}

#ifndef _WIN32
static void forget_threads(void) {
    guard = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
    posted = (pthread_cond_t)PTHREAD_COND_INITIALIZER;
    current = NULL;
    started = 0;
    stalled_for = 0;
}

__attribute__((constructor)) static void watch_forks(void) {
    pthread_atfork(NULL, NULL, forget_threads);
}
#endif

/* Whether the pool was free. If another caller has it, this one works alone meanwhile. */
static int post(Batch *batch) {
    lock();
    double since = now() - stalled_at;
    int is_free = !current && (since < 0 || since > ALONE_PER_WAIT * stalled_for);
    if (is_free) {
        while (started < batch->free_seats && start_thread()) started++;
        current = batch;
        posts++;
    }
    unlock();
    if (is_free) wake_all();
    return is_free;
}

int run_tasks(const void *job, int64_t tasks, int64_t threads, size_t scratch_bytes,
              size_t zeroed_bytes, Step *work, Step *merge) {
    threads = threads < tasks ? threads : tasks;
    threads = threads > 1 ? threads : 1;
    scratch_bytes = (scratch_bytes + 63) / 64 * 64;
    char *memory = malloc(threads * scratch_bytes + 64);
    if (!memory) return 1;
    char *aligned = memory + (64 - (uintptr_t)memory % 64);
    Batch batch = {job, work, merge, tasks, threads - 1, aligned, scratch_bytes, zeroed_bytes};
    double start = now(), waited = take_part(&batch, 0);
    if (batch.shared) {
        lock();
        current = NULL;
        unlock();
        waited += wait_for(&batch.seated, 0);
        if (waited > LONGEST_WAIT && waited > 0.5 * (now() - start)) {
            lock();
            stalled_at = now(), stalled_for = waited < 0.02 ? waited : 0.02;
            unlock();
        }
    }
    free(memory);
    return 0;
}
