// What the logs of one execution share: a bound on their memory, and ways to copy and hash values.
#pragma once

#include "capture/outline.hpp"

namespace cachematic::capture {

class Workspace {
 public:
  void open(EState* executor);

  // False once the execution's logs have taken all that they may. The caller then widens its read.
  bool take(std::size_t bytes);
  // An expression context whose memory lasts until the next call.
  ExprContext* scratch();
  // A flat copy in the query's memory, or an unknown value if that is too large.
  pg::Value keep(Datum value, bool null, pg::Storage storage);

  EState* state;
  bool forward_only;  // nobody can scroll back in the result

 private:
  ExprContext* scratch_;
  std::size_t taken_;
};

class HashCall {
 public:
  void open(Hasher hasher) { hasher_ = hasher; }
  uint32 operator()(Workspace& work, Datum value);

 private:
  Hasher hasher_;
  FmgrInfo* function_;
};

// The hashes of the keys that were seen.
class KeyLog {
 public:
  void open(Hasher hasher);
  // False once there are too many.
  bool add(Workspace& work, Datum value);
  // A bytea that holds a core::KeySet; unknown if there were too many.
  pg::Value as_set() const;

 private:
  HashCall hash_;
  pg::Array<uint32> hashes_;
  bool overflowed_;
};

}  // namespace cachematic::capture
