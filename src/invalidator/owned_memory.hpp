// A memory context with a C++ owner, counted against max_memory.
#pragma once

#include "core/meter.hpp"
// The server's headers go last.
#include "pg/guard.hpp"

namespace cachematic::invalidator {

class OwnedMemory {
 public:
  OwnedMemory() {
    grave_ = pg::call([] {
      MemoryContext context = AllocSetContextCreate(TopMemoryContext, "cachematic", ALLOCSET_SMALL_SIZES);
      return new (MemoryContextAlloc(context, sizeof(Grave))) Grave{context, nullptr};
    });
  }
  OwnedMemory(const OwnedMemory&) = delete;
  OwnedMemory& operator=(const OwnedMemory&) = delete;
  // A destructor does not call PostgreSQL, so the context waits for bury().
  ~OwnedMemory() {
    core::metered_bytes -= counted_;
    grave_->next = std::exchange(graveyard, grave_);
  }

  // Runs `body`, which is as for pg::call(), in this context.
  template <class Body>
  void fill(Body&& body) {
    pg::call([&] {
      MemoryContext caller = MemoryContextSwitchTo(grave_->context);
      body();
      MemoryContextSwitchTo(caller);
    });
    const std::size_t size = MemoryContextMemAllocated(grave_->context, true);
    core::metered_bytes += size - std::exchange(counted_, size);
  }

  static void bury() {
    while (graveyard != nullptr) MemoryContextDelete(std::exchange(graveyard, graveyard->next)->context);
  }

 private:
  struct Grave {
    MemoryContext context;
    Grave* next;
  };
  static inline Grave* graveyard = nullptr;

  Grave* grave_;
  std::size_t counted_ = 0;
};

}  // namespace cachematic::invalidator
