// The one pool of threads.
//
// Kernels cut their work into tasks that write to different places, and add up partial sums in the
// order of the tasks. So it does not matter to the result which thread runs which task.
#pragma once

#include <algorithm>

#include "numbers.hpp"

namespace ipt {

// A reference to a function `(task, seat)`. No two threads have the same seat, which is a number
// under their count, so it can pick a work space. The caller's seat is 0.
class Tasks {
public:
    template <class F>
    Tasks(const F& f)
        : function_(&f), call_([](const void* function, Index task, int seat) {
              (*static_cast<const F*>(function))(task, seat);
          }) {}
    void operator()(Index task, int seat) const { call_(function_, task, seat); }

private:
    const void* function_;
    void (*call_)(const void*, Index, int);
};

// Runs tasks 0 to `count` on up to `threads` threads, of which the caller is one. It works alone if
// the pool is taken or no thread can be started. The first exception stops the rest, and is thrown.
void run_tasks(Index count, int threads, Tasks tasks);

// Comes after each task, and within long ones. It throws if another task has failed, and the
// caller's thread now and then runs `check_for_interrupt` there, which may throw too.
void interruption_point();
extern void (*check_for_interrupt)();

// How many of `threads` are worth waking for about this many operations on numbers.
inline int threads_for(Index work, int threads) {
    constexpr Index work_for_one = 16384;
    return int(std::max<Index>(1, std::min<Index>(work / work_for_one, threads)));
}

// Calls `body(first, count)` for the stretches of `length` that make up `size` rows.
template <class Body> void for_stretches(Index size, Index length, int threads, const Body& body) {
    run_tasks(divide_up(size, length), threads, [&](Index task, int) {
        body(task * length, std::min(length, size - task * length));
    });
}

} // namespace ipt
