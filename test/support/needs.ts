import { randomUUID } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, inject, onTestFinished, test } from 'vitest';
import { installed } from './services.js';

// The drivers are slow to load, and most suites use none of them.
const require = createRequire(import.meta.url);

/** A `describe` for suites that need something installed. Without it they show as skipped, and in CI they fail. */
export function needing(present, install) {
  return (title, suite) => {
    if (present) return describe(title, suite);
    const message = `${title} is skipped. To run it: ${install}`;
    if (process.env.CI) return test(title, () => Promise.reject(new Error(message)));
    process.stderr.write(`${message}\n`);
    describe.skip(message, suite);
  };
}

export const databaseUrl = inject('databaseUrl');
export const redisUrl = inject('redisUrl');
export const withPostgres = needing(databaseUrl, 'apt-get install postgresql, or set TEST_DATABASE_URL');
export const withRedis = needing(redisUrl, 'apt-get install redis-server, or set TEST_REDIS_URL');
/** For suites that kill a server, which must therefore be their own. */
export const withOwnServers = needing(installed.postgres && installed.redis, 'apt-get install postgresql redis-server');

export const uniqueName = () => `test_${randomUUID().slice(0, 8)}`;

export function tempFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'gatepack-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** Closes it when the test ends. */
export function closing(resource, method = 'close') {
  onTestFinished(async () => void (await resource[method]()));
  return resource;
}

export function newPool(options) {
  const { Pool } = require('pg');
  return closing(new Pool({ connectionString: databaseUrl, ...options }), 'end');
}

export function newSchema(pool = newPool()) {
  const schema = uniqueName();
  onTestFinished(() => pool.query(`DROP SCHEMA IF EXISTS ${schema} CASCADE`));
  return schema;
}

export const REDIS_CLIENTS = {
  async ioredis(url = redisUrl) {
    const { Redis } = require('ioredis');
    const client = new Redis(url, { lazyConnect: true, retryStrategy: () => 50 }).on('error', () => {});
    await client.connect();
    return closing(client, 'disconnect');
  },
  async 'node-redis'(url = redisUrl) {
    const { createClient } = require('redis');
    const client = createClient({ url, socket: { reconnectStrategy: 50 } }).on('error', () => {});
    onTestFinished(() => void (client.isOpen && client.destroy()));
    return client.connect();
  },
};
