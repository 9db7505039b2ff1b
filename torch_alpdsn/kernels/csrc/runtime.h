// Threads, scratch memory, and the table through which Python finds a kernel.
#pragma once

#include <atomic>
#include <cstdlib>
#include <new>
#include <stdexcept>

#include "simd.h"

// Runs `work(argument)` on this many threads, the caller's among them.
void on_threads(int threads, void (*work)(void*), void* argument);

// The number of threads that the current call may use.
extern thread_local Size thread_limit;

// Calls `body(task)` for each task. `cost` is one task's, in about nanoseconds. Kernels cut their
// tasks without regard to the number of threads, so that no result depends on it.
template <class Body>
void parallel(Size tasks, Size cost, Body body) {
  constexpr Size kWorthThread = 20000;
  const Size threads = std::min({thread_limit, tasks, tasks * cost / kWorthThread});
  if (threads < 2) {
    for (Size task = 0; task < tasks; ++task) body(task);
    return;
  }
  struct Shared {
    Body& body;
    Size tasks, run;
    std::atomic<Size> next{0};
    std::atomic<bool> failed{false};
    std::exception_ptr error{};
  } shared{body, tasks, ceil_div(tasks, 8 * threads)};
  const auto work = [](void* argument) {
    Shared& s = *static_cast<Shared*>(argument);
    try {
      for (Size first; (first = s.next.fetch_add(s.run)) < s.tasks;) {
        for (Size task = first; task < std::min(first + s.run, s.tasks); ++task) s.body(task);
      }
    } catch (...) {
      if (!s.failed.exchange(true)) s.error = std::current_exception();
    }
  };
  on_threads(int(threads), work, &shared);
  if (shared.error) std::rethrow_exception(shared.error);
}

// Uninitialised memory. A thread keeps its blocks for later calls, as fresh pages cost more than
// most kernels. Lifetimes must nest.
void* borrow(Size bytes);
void give_back();

template <class T>
class Scratch {
 public:
  explicit Scratch(Size count) : data_(static_cast<T*>(borrow(count * sizeof(T)))) {}
  Scratch(const Scratch&) = delete;
  ~Scratch() { give_back(); }
  operator T*() const { return data_; }

 private:
  T* data_;
};

enum Outcome { kDone, kOutOfMemory, kBadIndex };

template <auto kKernel>
struct Entry;

template <class... Arguments, void (*kKernel)(Arguments...)>
struct Entry<kKernel> {
  static int call(Size threads, Arguments... arguments) {
    thread_limit = threads;
    try {
      kKernel(arguments...);
    } catch (const std::out_of_range&) {
      return kBadIndex;
    } catch (...) {
      return kOutOfMemory;
    }
    return kDone;
  }
};

// A kernel's arguments are pointers, `Size`s and doubles. Its table has float's, then double's.
#define EXPORT(kernel)                                                        \
  extern "C" {                                                                \
  __attribute__((visibility("default"))) void* alpdsn_##kernel[] = {          \
      (void*)Entry<kernel<float>>::call, (void*)Entry<kernel<double>>::call}; \
  }
