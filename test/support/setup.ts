import { exec } from 'node:child_process';
import { promisify } from 'node:util';
import { prerequisitesOf } from './prerequisites.js';
import { installed, startPostgres, startRedis } from './services.js';

// The compiler prints its errors on standard output, which a failed command's message leaves out.
const build = () =>
  promisify(exec)('npm run --silent build').catch(({ stdout, stderr }) => {
    throw new Error(`The build failed:\n${stdout}${stderr}`);
  });

/** Builds the package and starts the servers that suites share, as far as the chosen test files need them. */
export default async function setup({ provide, vitest }) {
  // This runs only once, and a watcher may go on to other files.
  const needs = vitest.config.watch
    ? { build: true, postgres: true, redis: true }
    : prerequisitesOf(vitest.state.getPaths());
  const { TEST_DATABASE_URL, TEST_REDIS_URL } = process.env;
  const results = await Promise.allSettled([
    needs.build ? build() : undefined,
    needs.postgres && !TEST_DATABASE_URL && installed.postgres ? startPostgres() : undefined,
    needs.redis && !TEST_REDIS_URL && installed.redis ? startRedis() : undefined,
  ]);
  const [, postgres, redis] = results.map(({ value }) => value);
  const teardown = () => Promise.all([postgres?.remove(), redis?.remove()]);
  const failure = results.find(({ status }) => status === 'rejected');
  if (failure) {
    await teardown();
    throw failure.reason;
  }
  provide('databaseUrl', TEST_DATABASE_URL || postgres?.url);
  provide('redisUrl', TEST_REDIS_URL || redis?.url);
  return teardown;
}
