import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { copyFile, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, it } from 'node:test';
import { promisify } from 'node:util';
import { fixture, here, servers } from './support.mjs';

describe('the package', () => {
  it('installs outside the checkout, has types, and caches a call', async (t) => {
    const { stored } = await fixture(t);
    const cwd = await mkdtemp(join(tmpdir(), 'cachematic-node-'));
    t.after(() => rm(cwd, { recursive: true }));
    const run = async (program, ...args) => {
      const done = promisify(execFile)(program, args, { cwd });
      return (await done.catch((error) => assert.fail(error.message + error.stdout))).stdout.trim();
    };
    await writeFile(join(cwd, 'package.json'), '{}');
    const archive = await run('npm', 'pack', '--ignore-scripts', '--silent', here('..'));
    await run(
      'npm',
      'install',
      '--prefer-offline',
      '--no-audit',
      '--ignore-scripts',
      archive,
      'ioredis@5',
      '@types/node@18',
    );
    await copyFile(here('consumer.mts'), join(cwd, 'consumer.mts'));
    const flags = ['--strict', '--skipLibCheck', '--target', 'es2022', '--module', 'node16', '--lib', 'es2022'];
    await run(process.execPath, here('../node_modules/typescript/bin/tsc'), ...flags, 'consumer.mts');
    const output = await run(process.execPath, 'consumer.mjs', JSON.stringify(servers));
    assert.deepEqual(JSON.parse(output), { titles: ['one', 'one', 'ONE'], miss: 2, hit: 2 });
    assert.equal(await stored('title:1'), 'cm1j"one"');
    assert.equal(await run(process.execPath, '-p', `typeof require('cachematic').Cachematic`), 'function');
  });
});
