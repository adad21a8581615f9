// Runs each optional path of the packed package in a new process. In a shared one, what an earlier test has loaded can
// hide what the pack forgot to load.
import { ok } from 'node:assert';
import { execFileSync, spawnSync } from 'node:child_process';
import { cpSync, rmSync, symlinkSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { installed, startPostgres, startRedis } from '../support/services.js';
import { install, project } from './projects.js';

const PEERS = ['express', 'koa', 'pg', 'ioredis', 'redis', 'yaml', 'prom-client', '@opentelemetry/api'];
const TRANSPORTS = ['undici', 'fetch'];

/** Each is a file in consumers/paths, and its arguments. */
const WITHOUT_STORES = [
  ...TRANSPORTS.flatMap((transport) => [
    `proxy ${transport} http url`,
    `proxy ${transport} http env`,
    `proxy ${transport} https url`,
    `tls ${transport} system`,
    `tls ${transport} dispatcher`,
    `tls ${transport} none`,
  ]),
  'proxy undici http url cjs',
  ...['memory', 'disk', 'tiered', 'keyv', 'form', 'fetch', 'schema'].map((path) => `client ${path}`),
  ...['express', 'koa'].flatMap((framework) => [`server ${framework} jwks`, `server ${framework} admin`]),
  ...['draft-07', 'draft/2019-09', 'draft/2020-12'].map((dialect) => `server express schema ${dialect}`),
  'files config',
  'files openapi',
  'telemetry prometheus',
  'telemetry opentelemetry',
];

/** A path passes if its assertions hold and its process then ends by itself. */
function runPath(folder, path, nodeFlags = []) {
  console.log(`  ${path}`);
  const [file, ...args] = path.split(' ');
  const trustsCertificate = file !== 'tls' || args.includes('system');
  const env = { ...process.env, NODE_EXTRA_CA_CERTS: trustsCertificate ? join(folder, 'cert.pem') : '' };
  const options = { cwd: folder, env, stdio: 'inherit', timeout: 60_000 };
  const { status, error } = spawnSync(process.execPath, [...nodeFlags, `${file}.mjs`, ...args], options);
  ok(status === 0, `The path "${path}" failed. ${error?.message ?? ''}`);
}

function makeCertificate(folder) {
  const subject = ['-subj', '/CN=test', '-addext', 'subjectAltName=IP:127.0.0.1'];
  const files = ['-keyout', 'key.pem', '-out', 'cert.pem'];
  execFileSync('openssl', ['req', '-x509', '-newkey', 'rsa:2048', '-nodes', ...subject, ...files], {
    cwd: folder,
    stdio: 'pipe',
  });
}

/** The pack takes the first driver that it finds, so each is tried before a preferred one is there. */
function runSqliteDrivers(folder) {
  const hasBuiltIn = process.getBuiltinModule('node:sqlite') !== undefined;
  const runOn = (driver, nodeFlags) => {
    for (const suffix of ['', '-wal', '-shm']) rmSync(join(folder, `app.db${suffix}`), { force: true });
    runPath(folder, `stores sqlite ${driver}`, nodeFlags);
  };
  if (hasBuiltIn) runOn('node:sqlite');
  const withoutBuiltIn = hasBuiltIn ? ['--no-experimental-sqlite'] : [];
  install(folder, 'libsql');
  runOn('libsql', withoutBuiltIn);
  // It may need a compiler and some minutes, so it is tried only where a built copy is named.
  if (!process.env.BETTER_SQLITE3) return console.log('  better-sqlite3 is skipped. To run it, set BETTER_SQLITE3.');
  rmSync(join(folder, 'node_modules/libsql'), { recursive: true });
  symlinkSync(resolve(process.env.BETTER_SQLITE3), join(folder, 'node_modules/better-sqlite3'));
  runOn('better-sqlite3', withoutBuiltIn);
}

async function runOnServer(folder, name, start, drivers) {
  if (!installed[name]) {
    ok(!process.env.CI, `${name} is not installed.`);
    return console.log(`  ${name} is skipped, since it is not installed.`);
  }
  const server = await start();
  try {
    for (const driver of drivers) runPath(folder, `stores ${driver} ${server.url}`);
  } finally {
    await server.remove();
  }
}

export async function checkOptionalPaths(tarball) {
  const folder = project('each optional path', tarball, ...PEERS, 'keyv', '@opentelemetry/sdk-trace-node');
  cpSync('test/package/consumers/paths', folder, { recursive: true });
  makeCertificate(folder);
  for (const path of WITHOUT_STORES) runPath(folder, path);
  await runOnServer(folder, 'postgres', startPostgres, ['pg']);
  await runOnServer(folder, 'redis', startRedis, ['ioredis', 'redis']);
  runSqliteDrivers(folder);
}
