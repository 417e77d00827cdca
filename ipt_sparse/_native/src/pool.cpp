// OpenMP is not used: GNU's hangs after a fork, and Apple's compiler has none.
#include "pool.hpp"

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <thread>
#include <utility>
#include <vector>

#if !defined(_WIN32)
#include <pthread.h>
#endif

namespace ipt {

void (*check_for_interrupt)() = [] {};

namespace {

using Clock = std::chrono::steady_clock;
// Kernels follow each other sooner than a sleeping thread wakes, so a thread first waits awake.
constexpr auto awake_wait = std::chrono::microseconds(100);
constexpr auto interrupt_interval = std::chrono::milliseconds(50);

// Lets threads wait for a condition on atomic variables.
class Signal {
public:
    template <class Condition> void await(Condition holds) {
        for (const auto end = Clock::now() + awake_wait; Clock::now() < end;)
            if (holds()) return;
        std::unique_lock lock(mutex_);
        ++sleepers_;
        changed_.wait(lock, holds);
        --sleepers_;
    }

    void announce() {
        if (sleepers_ == 0) return;
        // Whoever has tested the condition and is not yet asleep holds the mutex.
        std::unique_lock(mutex_).unlock();
        changed_.notify_all();
    }

private:
    std::mutex mutex_;
    std::condition_variable changed_;
    std::atomic<int> sleepers_{0};
};

// The job that this thread is working on.
thread_local struct Place {
    class Job* job;
    int seat;
} place;
thread_local Clock::time_point next_check;

// Each seat starts on its own range of tasks, so that it meets the same rows in one kernel after
// another. Then it helps with the others' ranges, so that nobody waits for a thread that is late.
class Job {
public:
    Job(Index count, int seats, Tasks tasks) : ranges_(seats), tasks_(tasks) {
        for (int seat = 0; seat < seats; ++seat) {
            ranges_[seat].next = count * seat / seats;
            ranges_[seat].end = count * (seat + 1) / seats;
        }
    }

    int seats() const { return int(ranges_.size()); }

    void work(int seat) {
        const Place outer = std::exchange(place, {this, seat});
        try {
            for (int turn = 0; turn < seats(); ++turn) {
                Range& range = ranges_[(seat + turn) % seats()];
                for (Index task; (task = range.next++) < range.end;) {
                    tasks_(task, seat);
                    stop_if_asked(seat);
                }
            }
        } catch (...) {
            if (!failed_.exchange(true)) error_ = std::current_exception();
        }
        place = outer;
    }

    void stop_if_asked(int seat) {
        if (failed_) throw Abandoned();
        if (seat != 0 || Clock::now() < next_check) return;
        next_check = Clock::now() + interrupt_interval;
        check_for_interrupt();
    }

    void rethrow() const {
        if (error_) std::rethrow_exception(error_);
    }

private:
    struct Range {
        std::atomic<Index> next;
        Index end;
        char own_cache_line[112];
    };

    struct Abandoned {};

    std::vector<Range> ranges_;
    Tasks tasks_;
    std::atomic<bool> failed_{false};
    std::exception_ptr error_;
};

class Pool {
public:
    void run(Job& job) {
        if (job.seats() == 1 || taken_.exchange(true)) return job.work(0);
        hire(job.seats() - 1);
        job_ = &job;
        ++jobs_posted_;
        posted_.announce();
        job.work(0);
        job_ = nullptr;
        left_.await([&] { return visitors_ == 0; });
        taken_ = false;
    }

private:
    void hire(int wanted) noexcept {
        try {
            for (; workers_ < wanted; ++workers_)
                std::thread(&Pool::serve, this, workers_ + 1).detach();
        } catch (const std::exception&) {
            // The threads that there are will do all the tasks.
        }
    }

    void serve(int seat) {
        for (std::uint64_t seen = 0;;) {
            posted_.await([&] { return jobs_posted_ != seen; });
            seen = jobs_posted_;
            // A job lives until its last visitor has left, so come in before looking at it.
            ++visitors_;
            if (Job* job = job_; job && seat < job->seats()) job->work(seat);
            if (--visitors_ == 0) left_.announce();
        }
    }

    std::atomic<bool> taken_{false};
    int workers_ = 0;
    std::atomic<Job*> job_{nullptr};
    std::atomic<std::uint64_t> jobs_posted_{0};
    std::atomic<int> visitors_{0};
    Signal posted_, left_;
};

// A pool is never destroyed, so kernels still run while the process ends. The child of a fork has
// none of its threads, and may find its locks held, so it gets a new one.
Pool* pool = [] {
#if !defined(_WIN32)
    pthread_atfork(nullptr, nullptr, [] { pool = new Pool; });
#endif
    return new Pool;
}();

} // namespace

void interruption_point() {
    if (place.job) place.job->stop_if_asked(place.seat);
}

void run_tasks(Index count, int threads, Tasks tasks) {
    if (count <= 0) return;
    Job job(count, int(std::max<Index>(1, std::min<Index>(threads, count))), tasks);
    pool->run(job);
    job.rethrow();
}

} // namespace ipt
