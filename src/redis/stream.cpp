#include "redis/stream.hpp"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <openssl/x509v3.h>
#include <unistd.h>

#include <cerrno>
#include <cstring>
#include <utility>

namespace cachematic::redis {
namespace {

// One text for an orderly close and a reset: which of them is seen is a matter of timing.
constexpr const char* kClosed = "the connection was closed";

// Also empties OpenSSL's error queue, which the rest of the process shares.
std::string take_tls_error() {
  const unsigned long code = ERR_get_error();
  ERR_clear_error();
  if (ERR_GET_LIB(code) == ERR_LIB_SYS) return std::strerror(ERR_GET_REASON(code));
  const char* reason = ERR_reason_error_string(code);
  return reason != nullptr ? reason : "unknown error";
}

// OpenSSL's own callback would ask at the terminal.
int no_passphrase(char* /*buffer*/, int /*size*/, int /*writing*/, void* /*data*/) {
  return 0;
}

}  // namespace

void TlsDeleter::operator()(ssl_st* ssl) const {
  SSL_free(ssl);
}

void TlsDeleter::operator()(ssl_ctx_st* context) const {
  SSL_CTX_free(context);
}

TlsContext make_tls_context(const Tls& settings, std::string& error) {
  const auto failed = [&error](const std::string& what) {
    error = "could not load " + what + ": " + take_tls_error();
    return nullptr;
  };
  ERR_clear_error();
  TlsContext owned(SSL_CTX_new(TLS_client_method()));
  SSL_CTX* context = owned.get();
  if (context == nullptr) return failed("OpenSSL");
  SSL_CTX_set_min_proto_version(context, TLS1_2_VERSION);
  SSL_CTX_set_options(context, SSL_OP_NO_RENEGOTIATION | SSL_OP_IGNORE_UNEXPECTED_EOF);
  SSL_CTX_set_mode(context, SSL_MODE_ENABLE_PARTIAL_WRITE | SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER);
  SSL_CTX_set_default_passwd_cb(context, no_passphrase);
  SSL_CTX_set_verify(context, settings.verify ? SSL_VERIFY_PEER : SSL_VERIFY_NONE, nullptr);

  if (settings.ca_file.empty()) {
    // The system's folder is read on demand; parsing its bundle would stall the loop at each reconnect.
    if (SSL_CTX_set_default_verify_dir(context) != 1) return failed("the system's CA certificates");
  } else if (SSL_CTX_load_verify_file(context, settings.ca_file.c_str()) != 1) {
    return failed("the CA file \"" + settings.ca_file + "\"");
  }
  if (settings.cert_file.empty()) {
    if (settings.key_file.empty()) return owned;
    error = "cachematic.redis_key_file is set, but cachematic.redis_cert_file is not";
    return nullptr;
  }
  if (SSL_CTX_use_certificate_chain_file(context, settings.cert_file.c_str()) != 1) {
    return failed("the certificate file \"" + settings.cert_file + "\"");
  }
  const std::string& key_file = settings.key_file.empty() ? settings.cert_file : settings.key_file;
  if (SSL_CTX_use_PrivateKey_file(context, key_file.c_str(), SSL_FILETYPE_PEM) != 1 ||
      SSL_CTX_check_private_key(context) != 1) {
    return failed("the key file \"" + key_file + "\"");
  }
  return owned;
}

Stream::Stream(const Poller& poller, const Address& address, ssl_ctx_st* context, const std::string& peer_name)
    : poller_(poller), socket_(socket(address.storage.ss_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0)) {
  if (socket_ >= 0 && address.storage.ss_family != AF_UNIX) {
    const int on = 1;
    setsockopt(socket_, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    // Closing discards what is unsent, so that no command of a dead connection turns up minutes later.
    const linger discard{1, 0};
    setsockopt(socket_, SOL_SOCKET, SO_LINGER, &discard, sizeof discard);
  }
  const auto* target = reinterpret_cast<const sockaddr*>(&address.storage);
  if (socket_ < 0 || (connect(socket_, target, address.size) != 0 && errno != EINPROGRESS) ||
      !poller_.watch(socket_, true, true, &signalled_)) {
    error_ = std::strerror(errno);
  } else if (context != nullptr) {
    start_tls(context, peer_name);
  }
}

Stream::~Stream() {
  if (socket_ < 0) return;
  poller_.forget(socket_);
  close(socket_);
}

void Stream::start_tls(ssl_ctx_st* context, const std::string& peer_name) {
  ERR_clear_error();
  ssl_.reset(SSL_new(context));
  bool good = ssl_ && SSL_set_fd(ssl_.get(), socket_) == 1;
  if (good && X509_VERIFY_PARAM_set1_ip_asc(SSL_get0_param(ssl_.get()), peer_name.c_str()) != 1) {
    SSL_set_hostflags(ssl_.get(), X509_CHECK_FLAG_NO_PARTIAL_WILDCARDS);
    good = SSL_set1_host(ssl_.get(), peer_name.c_str()) == 1 &&
           SSL_set_tlsext_host_name(ssl_.get(), peer_name.c_str()) == 1;
  }
  if (!good) error_ = "TLS: " + take_tls_error();
}

bool Stream::take_signal() {
  return std::exchange(signalled_, false);
}

bool Stream::establish() {
  if (!connected_) {
    int code = 0;
    socklen_t size = sizeof code;
    if (getsockopt(socket_, SOL_SOCKET, SO_ERROR, &code, &size) != 0) code = errno;
    if (code != 0) {
      error_ = code == ECONNRESET ? kClosed : std::strerror(code);
      return false;
    }
    connected_ = true;
  }
  int result = 1;
  if (ssl_) {
    ERR_clear_error();
    result = SSL_connect(ssl_.get());
    read_needs_write_ = result != 1 && tls_wants_write(result);
  }
  update_watch();
  return result == 1;
}

std::size_t Stream::read(std::span<char> buffer) {
  if (ssl_) {
    std::size_t count = 0;
    ERR_clear_error();
    const int result = SSL_read_ex(ssl_.get(), buffer.data(), buffer.size(), &count);
    read_needs_write_ = result != 1 && tls_wants_write(result);
    update_watch();
    return count;
  }
  const ssize_t count = recv(socket_, buffer.data(), buffer.size(), 0);
  if (count == 0) error_ = kClosed;
  if (count < 0) note_errno();
  return count > 0 ? static_cast<std::size_t>(count) : 0;
}

std::size_t Stream::write(std::string_view data) {
  std::size_t total = 0;
  if (ssl_) {
    int result = 1;
    while (result == 1 && total < data.size()) {  // Each call writes one record.
      std::size_t count = 0;
      ERR_clear_error();
      result = SSL_write_ex(ssl_.get(), data.data() + total, data.size() - total, &count);
      total += count;
    }
    write_blocked_ = result != 1 && tls_wants_write(result);
  } else {
    const ssize_t count = send(socket_, data.data(), data.size(), MSG_NOSIGNAL);
    if (count < 0) note_errno();
    total = count > 0 ? static_cast<std::size_t>(count) : 0;
    write_blocked_ = total < data.size();
  }
  update_watch();
  return total;
}

// Sorts out a TLS call that did not succeed: it waits for the socket, or else it sets error_.
bool Stream::tls_wants_write(int result) {
  const int kind = SSL_get_error(ssl_.get(), result);
  if (kind == SSL_ERROR_WANT_READ || kind == SSL_ERROR_WANT_WRITE) return kind == SSL_ERROR_WANT_WRITE;
  const long verdict = SSL_get_verify_result(ssl_.get());
  if (kind != SSL_ERROR_SSL) {
    error_ = kClosed;
  } else if (verdict != X509_V_OK && SSL_get_verify_mode(ssl_.get()) != SSL_VERIFY_NONE) {
    error_ = std::string("its TLS certificate was refused: ") + X509_verify_cert_error_string(verdict);
  } else {
    error_ = "TLS: " + take_tls_error();
  }
  ERR_clear_error();
  return false;
}

void Stream::note_errno() {
  if (errno == EAGAIN || errno == EINTR) return;
  error_ = errno == ECONNRESET || errno == EPIPE ? kClosed : std::strerror(errno);
}

void Stream::update_watch() {
  const bool wanted = write_blocked_ || read_needs_write_;
  if (wanted == watching_write_ || !error_.empty()) return;
  watching_write_ = wanted;
  if (!poller_.watch(socket_, true, wanted, &signalled_)) error_ = std::strerror(errno);
}

}  // namespace cachematic::redis
