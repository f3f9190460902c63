// A non-blocking socket, with or without TLS.
#pragma once

#include <memory>
#include <span>
#include <string>
#include <string_view>

#include "redis/config.hpp"
#include "redis/lookup.hpp"
#include "redis/poller.hpp"

struct ssl_st;
struct ssl_ctx_st;

namespace cachematic::redis {

struct TlsDeleter {
  void operator()(ssl_st* ssl) const;
  void operator()(ssl_ctx_st* context) const;
};
using TlsContext = std::unique_ptr<ssl_ctx_st, TlsDeleter>;

// Reads the files. On failure the result is null, and `error` names the file.
TlsContext make_tls_context(const Tls& settings, std::string& error);

// After any call, a non-empty error() means that the stream is of no more use.
class Stream {
 public:
  // With a context, the peer's certificate must be made out to `peer_name`.
  Stream(const Poller& poller, const Address& address, ssl_ctx_st* context, const std::string& peer_name);
  ~Stream();
  Stream(const Stream&) = delete;
  Stream& operator=(const Stream&) = delete;

  // Whether the socket has been ready since the last call.
  bool take_signal();

  // Carries on connecting, after a signal. True once data can flow.
  bool establish();
  bool reached_peer() const { return connected_; }

  // Both return the bytes moved, which are 0 if the call would have blocked.
  std::size_t read(std::span<char> buffer);
  std::size_t write(std::string_view data);

  const std::string& error() const { return error_; }

 private:
  void start_tls(ssl_ctx_st* context, const std::string& peer_name);
  bool tls_wants_write(int result);
  void note_errno();
  void update_watch();

  const Poller& poller_;
  int socket_;
  std::unique_ptr<ssl_st, TlsDeleter> ssl_;
  bool signalled_ = false;
  bool connected_ = false;
  bool write_blocked_ = false;
  bool read_needs_write_ = false;
  bool watching_write_ = true;
  std::string error_;
};

}  // namespace cachematic::redis
