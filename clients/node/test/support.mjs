// One set of servers for all the tests of a process, and a clean slate for each test.
import assert from 'node:assert/strict';
import { fork, spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { Redis } from 'ioredis';
import pg from 'pg';
import { Cachematic } from '../dist/index.js';

export { sleep };
export const here = (path) => fileURLToPath(new URL(path, import.meta.url));
export const python = process.env.PYTHON ?? '/usr/bin/python3';

const child = spawn(python, [here('servers.py')], {
  env: { ...process.env, PYTHONPATH: here('../../../test') },
  stdio: ['pipe', 'pipe', 'inherit'],
});
const answers = createInterface(child.stdout)[Symbol.asyncIterator]();
child.unref();
child.stdin.unref();

/** Calls a method of Servers in servers.py. */
export async function control(...command) {
  child.stdout.ref();
  child.stdin.write(`${JSON.stringify(command)}\n`);
  const { value, done } = await answers.next();
  child.stdout.unref();
  const { result, error } = done ? { error: 'servers.py has ended' } : JSON.parse(value);
  if (error) throw new Error(error);
  return result;
}

export const servers = await control('describe');
export const routes = { direct: servers.postgres, PgBouncer: await control('pgbouncer') };

const admin = new pg.Pool({ ...servers.postgres, allowExitOnIdle: true });

/** Runs SQL as another service would. */
export async function sql(text, values) {
  return (await admin.query(text, values)).rows;
}

export async function waitFor(condition, what = condition.toString()) {
  for (const deadline = Date.now() + 60_000; Date.now() < deadline; await sleep(10)) {
    const result = await condition();
    if (result) return result;
  }
  assert.fail(`waited in vain for ${what}`);
}

export async function sync() {
  await waitFor(async () => (await sql(`SELECT cachematic.sync('2s')`))[0].sync, 'sync()');
}

export async function write(text, values) {
  await sql(text, values);
  await sync();
}

/** A promise that the test resolves, to hold a function at a chosen point. */
export function gate() {
  let open;
  const promise = new Promise((resolve) => (open = resolve));
  return Object.assign(promise, { open });
}

await sql(`
  CREATE TABLE authors (id int PRIMARY KEY, name text);
  CREATE TABLE posts (id int PRIMARY KEY, author int REFERENCES authors ON DELETE CASCADE, title text);
  CREATE TABLE log (line text);
  CREATE FUNCTION append(line text) RETURNS int LANGUAGE sql AS 'INSERT INTO log VALUES ($1) RETURNING 1';
  CREATE FUNCTION retitle(int, text) RETURNS void LANGUAGE sql AS 'UPDATE posts SET title = $2 WHERE id = $1';
  CREATE ROLE outsider LOGIN;
  GRANT SELECT ON posts TO outsider;
  SELECT cachematic.log_full_rows_in('public')`);

async function assertNoScope(pool) {
  await waitFor(() => pool.idleCount === pool.totalCount, 'every connection to be back in the pool');
  const clients = await Promise.all(Array.from({ length: pool.totalCount }, () => pool.connect()));
  const states = await Promise.all(clients.map((c) => c.query('SELECT cachematic.end_scope()').catch((e) => e)));
  for (const client of clients) client.release();
  for (const { code } of states) assert.match(`${code}`, /55000|42501/, 'a scope or a transaction was left open');
}

/** Resets the data. After the test, checks that no scope is left on any connection of the pools made here. */
export async function fixture(t, { route = servers.postgres, max = 4, ...options } = {}) {
  await write(`
    DELETE FROM authors;
    DELETE FROM log;
    INSERT INTO authors VALUES (1, 'Ada'), (2, 'Bo');
    INSERT INTO posts VALUES (1, 1, 'one'), (2, 1, 'two'), (3, 2, 'three');
    SELECT cachematic.flush()`);
  const redis = new Redis(servers.redis, { lazyConnect: true }).on('error', () => {});
  const clients = [];
  t.after(async () => {
    redis.disconnect();
    for (const { cache } of clients) await cache.close();
    for (const { pool } of clients) {
      await assertNoScope(pool);
      await pool.end();
    }
  });

  async function client({ ready = true, ...own } = {}) {
    const pool = new pg.Pool({ ...route, max, allowExitOnIdle: true });
    const warnings = [];
    // The limits are generous, so that a loaded machine does not pass for a fault.
    const patient = { timeoutMs: 20_000, syncTimeoutMs: 20_000, leaseMs: 60_000, report: false };
    const onWarning = (message) => warnings.push(message);
    const cache = new Cachematic({ pool, redis: servers.redis, onWarning, ...patient, ...options, ...own });
    clients.push({ cache, pool });
    if (ready) assert.ok(await cache.ready(60_000));
    const value = async (text, values, db = pool) => Object.values((await db.query(text, values)).rows[0] ?? {})[0];
    const readTitle = (id, db) => value('SELECT title FROM posts WHERE id = $1', [id], db);
    const title = cache.cached((id) => readTitle(id), { name: 'title' });
    const warned = (pattern) => waitFor(() => warnings.some((w) => pattern.test(w)), `${pattern} in ${warnings}`);
    return { cache, pool, warnings, warned, value, readTitle, title };
  }

  const nameOf = (key) => `${servers.namespace}:${key}`;
  const stored = (key) => redis.get(nameOf(key));
  return { ...(await client()), client, redis, nameOf, stored };
}

/** Waits until the subscription is up and past its first message, which empties the in-process tier. */
export async function subscribed(cache) {
  assert.ok(await cache.ready(60_000));
  await write('SELECT cachematic.flush()');
  await cache.sync();
}

/** Counts the round trips on all connections of a pool, from now on. */
export function countRoundTrips(pool) {
  const counter = { count: 0 };
  const seen = new Set();
  pool.on('acquire', (client) => {
    if (!seen.has(client)) client.connection.on('readyForQuery', () => counter.count++);
    seen.add(client);
  });
  return counter;
}

/** Starts worker.mjs in a process of its own. `ask` runs one of its jobs. */
export async function worker(t, options = {}) {
  const config = { postgres: servers.postgres, redis: servers.redis, ...options };
  const process = fork(here('worker.mjs'), [JSON.stringify(config)], { execArgv: [] });
  t.after(() => process.kill('SIGKILL'));
  const next = async () => (await once(process, 'message'))[0];
  await next();
  return { process, next, ask: (...job) => (process.send(job), next()) };
}
