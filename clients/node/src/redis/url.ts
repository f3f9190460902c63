/** The URL forms of `cachematic.redis_url`. No error repeats the URL, which may hold a password. */
import { isIPv6 } from 'node:net';

const MAX_URL_BYTES = 8192;
const SCHEME = /^(?:(?<local>(?:redis\+)?unix)|redis(?<secure>s)?(?:\+(?<topology>cluster|sentinel))?):\/\//i;
const PARTS = /^(?:(?<login>[^/?]*)@)?(?<hosts>[^/?]*)(?:\/(?<path>[^?]*))?(?:\?(?<query>[^]*))?$/;
const ENDPOINT = /^(?:\[(?<address>[^\]]*)\]|(?<name>[\w.-]+))(?::(?<port>\d+))?$/;

export interface Endpoint {
  host: string;
  port: number;
}

export interface RedisUrl {
  topology: 'single' | 'cluster' | 'sentinel';
  tls: boolean;
  endpoints: Endpoint[];
  socket?: string;
  service?: string;
  db: number;
  username?: string;
  password?: string;
  sentinelUsername?: string;
  sentinelPassword?: string;
}

function bad(problem: string): never {
  throw new TypeError(`the Redis URL ${problem}`);
}

function unescaped(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return bad('has a percent sign that starts no escape; write %25 for the sign itself');
  }
}

/** The text before the first `separator`, and the rest. */
function cut(text: string, separator: string): [string, string] {
  const at = text.indexOf(separator);
  return at < 0 ? [text, ''] : [text.slice(0, at), text.slice(at + 1)];
}

function parseEndpoint(text: string, defaultPort: number): Endpoint {
  const { address, name, port = defaultPort } = ENDPOINT.exec(text)?.groups ?? {};
  const host = address !== undefined && isIPv6(address) ? address : name;
  if (host === undefined) bad('needs host[:port], with an IPv6 address in brackets');
  if (Number(port) < 1 || Number(port) > 65535) bad('needs a port from 1 to 65535');
  return { host, port: Number(port) };
}

function parseDatabase(text: string): number {
  return /^\d{1,9}$/.test(text) ? Number(text) : bad('needs a number for the database');
}

function parsePlace(url: RedisUrl, hosts: string, path: string): void {
  const sentinel = url.topology === 'sentinel';
  url.endpoints = hosts.split(',').map((host) => parseEndpoint(host, sentinel ? 26379 : 6379));
  if (url.topology === 'single' && url.endpoints.length > 1)
    bad('has several hosts, which needs +cluster or +sentinel');
  const [service, db] = sentinel ? cut(path, '/') : [undefined, path];
  if (service === '') bad('lacks the service, as in redis+sentinel://host:26379/service');
  if (service !== undefined) url.service = unescaped(service);
  if (db !== '') url.db = parseDatabase(db);
}

function parseQuery(url: RedisUrl, query: string): void {
  for (const option of query.split('&').filter(Boolean)) {
    const [name, value] = cut(option, '=');
    if (name === 'db') url.db = parseDatabase(value);
    else if (name === 'sentinel_username' && url.topology === 'sentinel') url.sentinelUsername = unescaped(value);
    else if (name === 'sentinel_password' && url.topology === 'sentinel') url.sentinelPassword = unescaped(value);
    else bad('has an option other than db, or for Sentinel sentinel_username and sentinel_password');
  }
}

export function parseRedisUrl(text: unknown): RedisUrl {
  if (typeof text !== 'string') bad('is missing: set the redis option to a string');
  if (Buffer.byteLength(text) > MAX_URL_BYTES) bad(`is longer than ${MAX_URL_BYTES} bytes`);
  const scheme = SCHEME.exec(text);
  if (!scheme) bad('must start with redis[s]://, unix://, redis[s]+cluster:// or redis[s]+sentinel://');
  const { local, secure, topology = 'single' } = scheme.groups ?? {};
  const { login, hosts = '', path = '', query = '' } = PARTS.exec(text.slice(scheme[0].length))?.groups ?? {};
  if (query.includes('@') || (path.includes('@') && !(local && hosts === ''))) {
    bad('must have /, ? and @ in a user name or password written as %2F, %3F and %40');
  }
  const url: RedisUrl = {
    topology: topology.toLowerCase() as RedisUrl['topology'],
    tls: !!secure,
    endpoints: [],
    db: 0,
  };
  const [username, password] = cut(login ?? '', ':').map(unescaped);
  if (username) url.username = username;
  if (password) url.password = password;
  if (!local) parsePlace(url, hosts, path);
  else if (hosts === '' && path !== '') url.socket = `/${unescaped(path)}`;
  else bad('needs an absolute path, as in unix:///run/redis.sock');
  parseQuery(url, query);
  if (url.topology === 'cluster' && url.db !== 0) bad('names a database other than 0, which Redis Cluster lacks');
  return url;
}
