#include "pg/guard.hpp"

extern "C" {
#include <access/xact.h>
}

namespace cachematic::pg {

ErrorData* detail::take_error(MemoryContext caller) {
  // The copy must outlive the subtransaction that failed, and must not pile up.
  static MemoryContext home = nullptr;
  if (home == nullptr) home = AllocSetContextCreate(TopMemoryContext, "cachematic error", ALLOCSET_SMALL_SIZES);
  MemoryContextReset(home);
  MemoryContextSwitchTo(home);
  ErrorData* data = CopyErrorData();
  FlushErrorState();
  MemoryContextSwitchTo(caller);
  return data;
}

void detail::raise(ErrorData* data, int code, const char* message) {
  if (data != nullptr) ReThrowError(data);
  ereport(ERROR, (errcode(code), errmsg("%s", message)));
  pg_unreachable();
}

void Sandbox::open() {
  context_ = CurrentMemoryContext;
  owner_ = CurrentResourceOwner;
  call([] { BeginInternalSubTransaction(nullptr); });
  MemoryContextSwitchTo(context_);
}

void Sandbox::close() {
  call([] { ReleaseCurrentSubTransaction(); });
  MemoryContextSwitchTo(context_);
  CurrentResourceOwner = owner_;
}

void Sandbox::recover() {
  MemoryContext current = CurrentMemoryContext;
  call([] {
    RollbackAndReleaseCurrentSubTransaction();
    BeginInternalSubTransaction(nullptr);
  });
  MemoryContextSwitchTo(current);
}

}  // namespace cachematic::pg
