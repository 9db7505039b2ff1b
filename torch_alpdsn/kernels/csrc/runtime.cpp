#include "runtime.h"

#include <dlfcn.h>
#include <sys/mman.h>
#include <unistd.h>

#include <memory>
#include <system_error>
#include <thread>
#include <vector>

thread_local Size thread_limit = 1;

extern "C" {
// Of the sources, so that a stale build is never called.
__attribute__((visibility("default"))) std::uint64_t alpdsn_digest = ALPDSN_DIGEST;
}

namespace {

const pid_t kLoadingProcess = getpid();

// A larger block goes back to the system after each call.
constexpr Size kLargestKept = Size(1) << 27, kHugePage = Size(1) << 21;

struct Block {
  std::unique_ptr<void, void (*)(void*)> memory{nullptr, std::free};
  Size bytes = 0;
};
thread_local std::vector<Block> blocks;
thread_local std::size_t borrowed = 0;

}  // namespace

// torch's OpenMP threads spin between its operations, so a second pool would fight them for the
// cores. They are borrowed where the process has them; but they do not survive a fork.
void on_threads(int threads, void (*work)(void*), void* argument) {
  using Team = void (*)(void (*)(void*), void*, unsigned, unsigned);
  static const Team team = reinterpret_cast<Team>(dlsym(RTLD_DEFAULT, "GOMP_parallel"));
  if (team && getpid() == kLoadingProcess) return team(work, argument, threads, 0);
  std::vector<std::thread> others;
  others.reserve(threads);
  try {
    for (int k = 1; k < threads; ++k) others.emplace_back(work, argument);
  } catch (const std::system_error&) {
    // The threads that did start share the tasks.
  }
  work(argument);
  for (std::thread& other : others) other.join();
}

void* borrow(Size bytes) {
  if (borrowed == blocks.size()) blocks.emplace_back();
  Block& block = blocks[borrowed];
#if defined(__SANITIZE_ADDRESS__)
  block = Block{};  // A block that is larger than asked for would hide overruns.
#endif
  if (bytes > block.bytes) {
    block = Block{};
    void* memory = nullptr;
    if (posix_memalign(&memory, bytes < kHugePage ? 64 : kHugePage, bytes)) throw std::bad_alloc();
#if defined(MADV_HUGEPAGE)
    if (bytes >= kHugePage) madvise(memory, bytes, MADV_HUGEPAGE);
#endif
    block.memory.reset(memory);
    block.bytes = bytes;
  }
  ++borrowed;
  return block.memory.get();
}

void give_back() {
  if (blocks[--borrowed].bytes > kLargestKept) blocks[borrowed] = Block{};
}
