#include "redis/url.hpp"

#include <arpa/inet.h>
#include <sys/un.h>

#include <algorithm>
#include <array>
#include <charconv>

#include "redis/text.hpp"

namespace cachematic::redis {
namespace {

constexpr std::size_t kMaxUrlBytes = 8192;
constexpr auto kNowhere = std::string_view::npos;

struct Scheme {
  std::string_view name;
  Topology topology;
  bool tls;
  bool local;
};

constexpr std::array<Scheme, 8> kSchemes{{
    {"redis", Topology::kSingle, false, false},
    {"rediss", Topology::kSingle, true, false},
    {"unix", Topology::kSingle, false, true},
    {"redis+unix", Topology::kSingle, false, true},
    {"redis+cluster", Topology::kCluster, false, false},
    {"rediss+cluster", Topology::kCluster, true, false},
    {"redis+sentinel", Topology::kSentinel, false, false},
    {"rediss+sentinel", Topology::kSentinel, true, false},
}};

std::optional<unsigned> number(std::string_view text, unsigned most, int base = 10) {
  unsigned value = 0;
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), value, base);
  if (error != std::errc() || end != text.data() + text.size() || value > most) return std::nullopt;
  return value;
}

std::string decoded(std::string_view text) {
  std::string out;
  for (std::size_t i = 0; i < text.size(); ++i) {
    if (text[i] != '%') {
      out += text[i];
      continue;
    }
    const auto byte = i + 2 < text.size() ? number(text.substr(i + 1, 2), 255, 16) : std::nullopt;
    if (!byte)
      throw BadUrl("A percent sign must be followed by two hexadecimal digits; write %25 for the sign itself.");
    out += static_cast<char>(*byte);
    i += 2;
  }
  return out;
}

const Scheme& take_scheme(std::string_view& text) {
  const std::size_t end = text.find("://");
  std::string name(text.substr(0, end));
  for (char& c : name) c = c >= 'A' && c <= 'Z' ? static_cast<char>(c - 'A' + 'a') : c;
  const auto* scheme = std::ranges::find(kSchemes, name, &Scheme::name);
  if (end == kNowhere || scheme == kSchemes.end()) {
    throw BadUrl(
        "The URL must start with redis://, rediss://, unix://, redis+cluster://, rediss+cluster://, "
        "redis+sentinel:// or rediss+sentinel://.");
  }
  text.remove_prefix(end + 3);
  return *scheme;
}

bool is_host_character(char c) {
  return (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') || (c >= '0' && c <= '9') || c == '.' || c == '-' || c == '_';
}

Endpoint parse_endpoint(std::string_view text, std::uint16_t default_port) {
  Endpoint endpoint{"", default_port};
  if (text.starts_with('[')) {
    const std::size_t close = text.find(']');
    in6_addr address{};
    if (close != kNowhere) endpoint.host = text.substr(1, close - 1);
    if (inet_pton(AF_INET6, endpoint.host.c_str(), &address) != 1) throw BadUrl("The IPv6 address is malformed.");
    text.remove_prefix(close + 1);
  } else {
    if (std::ranges::count(text, ':') > 1) throw BadUrl("An IPv6 address must stand in square brackets.");
    endpoint.host = text.substr(0, text.find(':'));
    if (endpoint.host.empty()) throw BadUrl("The host is missing.");
    if (!std::ranges::all_of(endpoint.host, is_host_character)) {
      throw BadUrl("A host name can hold only letters, digits, dots, hyphens and underscores.");
    }
    text.remove_prefix(endpoint.host.size());
  }
  if (text.empty()) return endpoint;
  const auto port = text[0] == ':' ? number(text.substr(1), 65535) : std::nullopt;
  if (!port || *port == 0) throw BadUrl("The port must be a number from 1 to 65535.");
  endpoint.port = static_cast<std::uint16_t>(*port);
  return endpoint;
}

int parse_database(std::string_view text) {
  const auto database = number(text, INT32_MAX);
  if (!database) throw BadUrl("The database must be a number, 0 or more.");
  return static_cast<int>(*database);
}

void parse_options(std::string_view query, Url& url) {
  const bool sentinel = url.topology == Topology::kSentinel;
  while (!query.empty()) {
    std::string_view value = cut(query, '&');
    const std::string_view name = cut(value, '=');
    if (name == "db") {
      url.database = parse_database(value);
    } else if (sentinel && name == "sentinel_username") {
      url.sentinel_credentials.user = decoded(value);
    } else if (sentinel && name == "sentinel_password") {
      url.sentinel_credentials.password = decoded(value);
    } else {
      throw BadUrl("The only options are db and, for Sentinel, sentinel_username and sentinel_password.");
    }
  }
}

void parse_socket(std::string_view hosts, std::string_view path, Url& url) {
  if (!hosts.empty() || path.empty()) throw BadUrl("A socket needs an absolute path, as in unix:///run/redis.sock.");
  const std::string file = "/" + decoded(path);
  if (file.size() >= sizeof(sockaddr_un::sun_path) || file.find('\0') != kNowhere) {
    throw BadUrl("The path of a socket can have at most 107 bytes, none of them zero.");
  }
  url.endpoints.push_back({file, 0});
}

void parse_hosts(std::string_view hosts, std::string_view path, Url& url) {
  const bool sentinel = url.topology == Topology::kSentinel;
  if (hosts.ends_with(',')) throw BadUrl("The host is missing.");
  do {
    url.endpoints.push_back(parse_endpoint(cut(hosts, ','), sentinel ? 26379 : 6379));
  } while (!hosts.empty());
  if (url.topology == Topology::kSingle && url.endpoints.size() > 1) {
    throw BadUrl("Several hosts need redis+cluster:// or redis+sentinel://.");
  }
  if (sentinel) {
    url.service = decoded(cut(path, '/'));
    if (url.service.empty()) throw BadUrl("The service is missing, as in redis+sentinel://host:26379/service.");
  }
  if (!path.empty()) url.database = parse_database(path);
}

}  // namespace

std::string Endpoint::text() const {
  if (port == 0) return host;
  return (host.find(':') == kNowhere ? host : "[" + host + "]") + ":" + std::to_string(port);
}

Url parse_url(std::string_view text) {
  if (text.size() > kMaxUrlBytes) throw BadUrl("The URL is longer than 8192 bytes.");
  const Scheme& scheme = take_scheme(text);
  Url url;
  url.topology = scheme.topology;
  url.tls = scheme.tls;

  std::string_view path = cut(text, '?');
  std::string_view hosts = cut(path, '/');
  // Otherwise the front of such a password would pass for a host, and be logged as one.
  if (text.find('@') != kNowhere || (path.find('@') != kNowhere && !(scheme.local && hosts.empty()))) {
    throw BadUrl("In a user name or password, write / as %2F, ? as %3F and @ as %40.");
  }
  if (const std::size_t at = hosts.rfind('@'); at != kNowhere) {
    std::string_view password = hosts.substr(0, at);
    url.credentials.user = decoded(cut(password, ':'));
    url.credentials.password = decoded(password);
    hosts.remove_prefix(at + 1);
  }
  if (scheme.local) {
    parse_socket(hosts, path, url);
  } else {
    parse_hosts(hosts, path, url);
  }
  parse_options(text, url);
  if (url.topology == Topology::kCluster && url.database != 0) throw BadUrl("Redis Cluster has only database 0.");
  return url;
}

std::optional<std::string> url_problem(std::string_view url) {
  try {
    parse_url(url);
    return std::nullopt;
  } catch (const BadUrl& error) {
    return error.what();
  }
}

}  // namespace cachematic::redis
