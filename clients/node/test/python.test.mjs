import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { describe, it } from 'node:test';
import { promisify } from 'node:util';
import { fixture, here, python, servers, write } from './support.mjs';

const post = (title) => ({ title, extras: ['é😀', 1.5, null, true] });

async function inPython(codec, ...ids) {
  const env = { ...process.env, PYTHONPATH: here('../../python') };
  const args = [here('peer.py'), servers.redis, servers.dsn, codec, ...ids];
  return JSON.parse((await promisify(execFile)(python, args, { env })).stdout);
}

describe('beside the Python client', () => {
  async function sharing(t) {
    const parts = await fixture(t);
    const options = { name: 'post', key: (id) => `post:${id}` };
    return { ...parts, getPost: parts.cache.cached(async (id) => post(await parts.readTitle(id)), options) };
  }

  it("each reads the other's entries, and can depend on them", async (t) => {
    const { cache, getPost, stored } = await sharing(t);
    await getPost(1);
    assert.deepEqual(await inPython('json', 1, 2), { values: [post('one'), post('two')], computed: [2] });
    assert.deepEqual([await cache.remember('page', () => getPost(2)), cache.stats.hit], [post('two'), 1]);
    assert.notEqual(await stored('page'), null);
    await write(`UPDATE posts SET title = 'new' WHERE id = 2`);
    assert.equal(await stored('page'), null);
  });

  it('a pickle is a miss, and is replaced', async (t) => {
    const { getPost, stored } = await sharing(t);
    await inPython('pickle', 1);
    assert.match(await stored('post:1'), /^cm1p/);
    assert.deepEqual(await getPost(1), post('one'));
    assert.match(await stored('post:1'), /^cm1j/);
  });
});
