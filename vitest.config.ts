import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

const source = (path: string) => fileURLToPath(new URL(`src/${path}`, import.meta.url));

export default defineConfig({
  resolve: {
    alias: [
      { find: /^gatepack$/, replacement: source('index.ts') },
      { find: /^gatepack\/(sqlite|postgres|redis)$/, replacement: source('stores/$1/index.ts') },
      { find: /^gatepack\/(prometheus|opentelemetry)$/, replacement: source('telemetry/$1/index.ts') },
      { find: /^gatepack\/(\w+)$/, replacement: source('$1/index.ts') },
    ],
  },
  test: {
    include: ['test/**/*.test.ts'],
    exclude: ['test/package/consumers/**'],
    globalSetup: 'test/support/setup.ts',
    testTimeout: 20_000,
    hookTimeout: 60_000,
    restoreMocks: true,
  },
});
