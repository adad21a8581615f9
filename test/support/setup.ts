import { execSync } from 'node:child_process';
import { installed, startPostgres, startRedis } from './services.js';

/** Builds the package for the tests that start processes, and starts the servers that suites share. */
export default async function setup({ provide }) {
  execSync('npm run --silent build', { stdio: 'inherit' });
  const { TEST_DATABASE_URL, TEST_REDIS_URL } = process.env;
  const postgres = !TEST_DATABASE_URL && installed.postgres ? await startPostgres() : undefined;
  const redis = !TEST_REDIS_URL && installed.redis ? await startRedis() : undefined;
  provide('databaseUrl', TEST_DATABASE_URL || postgres?.url);
  provide('redisUrl', TEST_REDIS_URL || redis?.url);
  return () => Promise.all([postgres?.remove(), redis?.remove()]);
}
