// Packs the package, lints the tarball, and uses it from projects outside the checkout. It needs the npm registry.
import { deepStrictEqual, match, ok } from 'node:assert';
import { spawnSync } from 'node:child_process';
import { cpSync, existsSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { checkBundles, checkJest, checkNest } from './hosts.js';
import { checkOldestPeers } from './oldest-peers.js';
import { checkOptionalPaths } from './optional-paths.js';
import { install, project, run, scratch } from './projects.js';
import { samples, toCommonJs, trySample } from './samples.js';
import { checkTypedClient } from './typed-client.js';

async function serves(folder, sample, absent) {
  ok(!existsSync(join(folder, 'node_modules', absent)), `${absent} was installed too.`);
  for (const [name, code] of Object.entries({ 'app.mjs': sample, 'app.cjs': toCommonJs(sample) })) {
    writeFileSync(join(folder, name), code);
    deepStrictEqual(await trySample(join(folder, name)), [201, 422, 401]);
  }
}

/** Our own declarations are checked with the project's files. Other packages' faults are not ours. */
function typeChecks(folder, files) {
  for (const compiler of ['typescript5', 'typescript']) {
    const tsc = join(folder, 'node_modules', compiler, 'bin/tsc');
    const flags = [
      '--noEmit',
      '--strict',
      '--exactOptionalPropertyTypes',
      '--module',
      'nodenext',
      '--target',
      'es2022',
      '--types',
      'node',
      '--pretty',
      'false',
    ];
    const { status, stdout, stderr } = spawnSync(process.execPath, [tsc, ...flags, ...files], {
      cwd: folder,
      encoding: 'utf8',
    });
    const errors = stdout.split('\n').filter((line) => line.includes('error TS'));
    ok(status === 0 || errors.length > 0, stderr);
    deepStrictEqual(
      errors.filter((line) => !/^node_modules\/(?!gatepack)/.test(line)),
      [],
    );
  }
}

try {
  run('.', 'npm', 'pack', '--silent', '--pack-destination', scratch);
  const tarball = join(scratch, readdirSync(scratch)[0]);
  run('.', 'npx', 'publint', '--strict', tarball);
  run('.', 'npx', 'attw', tarball, '--profile', 'esm-only', '--format', 'ascii', '--quiet');

  const compilers = ['typescript@7', 'typescript5@npm:typescript@5', '@types/node@20'];
  for (const [index, [framework, other]] of [
    ['express', 'koa'],
    ['koa', 'express'],
  ].entries()) {
    const folder = project(`${framework} only`, tarball, framework, `@types/${framework}`, ...compilers);
    await serves(folder, samples[index], other);
    writeFileSync(join(folder, 'app.mts'), samples[index]);
    writeFileSync(
      join(folder, 'lib.cts'),
      `import { validateInput } from 'gatepack/${framework}';\nimport { createClient } from 'gatepack/client';\nexport = [validateInput(), createClient()];\n`,
    );
    typeChecks(folder, ['app.mts', 'lib.cts']);
  }

  const bare = project('no peer at all', tarball);
  const gatepack = (...args) =>
    spawnSync(join(bare, 'node_modules/.bin/gatepack'), args, { cwd: bare, encoding: 'utf8' });
  const create = ['keys', 'create', '--db', 'keys.db', '--company', 'acme', '--name', 'ci'];
  if (!process.getBuiltinModule('node:sqlite')) match(gatepack(...create).stderr, /npm install libsql/);
  install(bare, 'libsql');
  match(gatepack(...create).stdout, /gp_\w{36}/);

  const peers = ['express', '@types/express', 'pg', '@types/pg', 'ioredis', 'redis', 'libsql', 'prom-client', 'zod'];
  const full = project('every peer', tarball, ...peers, ...compilers);
  cpSync('test/package/consumer.mts', join(full, 'consumer.mts'));
  typeChecks(full, ['consumer.mts']);

  run('.', 'npx', 'vitest', 'run', '--project', 'slow');
  await checkOptionalPaths(tarball);
  checkOldestPeers();
  checkJest(tarball);
  checkBundles(tarball);
  checkNest(tarball);
  await checkTypedClient();

  await serves(
    project('the last commit, from git', `git+${pathToFileURL(resolve('.'))}`, 'express@4'),
    samples[0],
    'koa',
  );
  console.log('The package works.');
} finally {
  rmSync(scratch, { recursive: true, force: true });
}
