import { readdirSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { defineConfig } from 'vitest/config';
import usual, { alias } from '../../vitest.config.js';

/** Finds a package in the project that oldest-peers.js has installed. */
const { resolve } = createRequire(join(process.env.OLDEST_PEERS, 'package.json'));
const oldest = ['express4', 'express', 'koa2', 'koa'].map((name) => ({
  find: new RegExp(`^${name}$`),
  replacement: resolve(name),
}));

const suites = readdirSync('test', { recursive: true })
  .map((name) => `test/${name}`)
  .filter((file) => file.endsWith('.test.ts') && readFileSync(file, 'utf8').includes('onEveryFramework('));

export default defineConfig({
  resolve: { alias: [...oldest, ...alias] },
  test: {
    ...usual.test,
    projects: undefined,
    testTimeout: 60_000,
    restoreMocks: true,
    include: suites,
    setupFiles: 'test/package/oldest-peers.setup.ts',
    reporters: 'dot',
    silent: 'passed-only',
    // The other tests in those files use no framework.
    testNamePattern: /(?:Express|Koa) \d/,
    // The suites mostly wait.
    maxWorkers: 4,
  },
});
