#include "capture/attempt.hpp"

#include "pg/postgres.hpp"

extern "C" {
#include <access/xact.h>
#include <utils/resowner.h>
}

namespace cachematic::capture {

namespace {

int attempts = 0;

}  // namespace

bool attempt(void (*body)(void*), void* argument) {
  MemoryContext caller = CurrentMemoryContext;
  ResourceOwner owner = CurrentResourceOwner;
  ErrorData* volatile failure = nullptr;
  BeginInternalSubTransaction(nullptr);
  MemoryContextSwitchTo(caller);
  attempts++;
  PG_TRY();
  {
    body(argument);
    ReleaseCurrentSubTransaction();
  }
  PG_CATCH();
  {
    MemoryContextSwitchTo(caller);
    failure = CopyErrorData();
    FlushErrorState();
    RollbackAndReleaseCurrentSubTransaction();
  }
  PG_END_TRY();
  attempts--;
  MemoryContextSwitchTo(caller);
  CurrentResourceOwner = owner;
  if (failure != nullptr && failure->sqlerrcode == ERRCODE_QUERY_CANCELED) ReThrowError(failure);
  return failure == nullptr;
}

bool attempting() {
  return attempts > 0;
}

}  // namespace cachematic::capture
