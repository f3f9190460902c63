// The two guards between C++ and PostgreSQL. An ERROR is a longjmp, which skips destructors, and an exception that
// reaches PostgreSQL ends the server.
//
// Code in backends and checkers needs neither: it holds nothing with a destructor (see pg/array.hpp) and throws
// nothing.
#pragma once

#include "pg/postgres.hpp"

extern "C" {
#include <utils/resowner.h>
}

namespace cachematic::pg {

class Error : public std::exception {
 public:
  explicit Error(ErrorData* data) : data_(data) {}
  const char* what() const noexcept override { return data_->message; }
  // Valid until the next error is caught.
  ErrorData* data() const { return data_; }

 private:
  ErrorData* data_;
};

namespace detail {
ErrorData* take_error(MemoryContext caller);
[[noreturn]] void raise(ErrorData* data, int code, const char* message);
}  // namespace detail

// Runs `body`, which calls PostgreSQL and holds nothing with a destructor meanwhile. An ERROR becomes a pg::Error.
// Whoever catches that and carries on must roll back a subtransaction: see Sandbox.
template <class Body>
auto call(Body&& body) -> decltype(body()) {
  struct Restore {
    sigjmp_buf* handler = PG_exception_stack;
    ErrorContextCallback* context = error_context_stack;
    ~Restore() {
      PG_exception_stack = handler;
      error_context_stack = context;
    }
  };
  MemoryContext caller = CurrentMemoryContext;
  {
    const Restore restore;
    sigjmp_buf handler;
    if (sigsetjmp(handler, 0) == 0) {
      PG_exception_stack = &handler;
      return body();
    }
  }
  throw Error(detail::take_error(caller));
}

// Wraps each place where PostgreSQL enters C++ that may throw. The error is raised once the handler has been left.
template <class Body>
auto entry(Body&& body) -> decltype(body()) {
  ErrorData* data = nullptr;
  int code = ERRCODE_INTERNAL_ERROR;
  std::array<char, 256> message;
  try {
    return body();
  } catch (const Error& error) {
    data = error.data();
  } catch (const std::bad_alloc&) {
    code = ERRCODE_OUT_OF_MEMORY;
    strlcpy(message.data(), "out of memory", message.size());
  } catch (const std::exception& error) {
    strlcpy(message.data(), error.what(), message.size());
  } catch (...) {
    strlcpy(message.data(), "unknown C++ exception", message.size());
  }
  detail::raise(data, code, message.data());
}

// A subtransaction in which evaluation may fail without ending the process's transaction.
class Sandbox {
 public:
  // Runs `body` with the sandbox open. If it throws, the caller's own error handling undoes the subtransaction.
  template <class Body>
  static void run(Body&& body) {
    Sandbox sandbox;
    sandbox.open();
    body(sandbox);
    sandbox.close();
  }

  // False if `body` threw a pg::Error.
  template <class Body>
  bool survive(Body&& body) {
    try {
      body();
      return true;
    } catch (const Error&) {
      recover();
      return false;
    }
  }

 private:
  void open();
  void close();
  void recover();

  MemoryContext context_ = nullptr;
  ResourceOwner owner_ = nullptr;
};

}  // namespace cachematic::pg
