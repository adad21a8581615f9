// Uses the packed package under Jest, esbuild and NestJS, each in a project of its own.
import { cpSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { project, run, scratch } from './projects.js';
import { samplesUnder } from './samples.js';

const TYPESCRIPT = ['typescript@5', '@types/node@20', '@types/express'];

function consumer(name, ...packages) {
  const folder = project(name, ...packages);
  cpSync(`test/package/consumers/${name}`, folder, { recursive: true });
  return folder;
}

export function checkJest(tarball) {
  const tools = ['jest@30', '@types/jest@30', 'ts-jest', 'supertest', '@types/supertest'];
  const folder = consumer('jest', tarball, 'express', 'libsql', 'yaml', ...tools, ...TYPESCRIPT);
  const compilerOptions = {
    strict: true,
    target: 'es2022',
    module: 'commonjs',
    esModuleInterop: true,
    skipLibCheck: true,
  };
  writeFileSync(join(folder, 'tsconfig.json'), JSON.stringify({ compilerOptions }));
  const recipe = `import { once } from 'node:events';
    import express from 'express';
    import { createClient } from 'gatepack/client';
    import { getTenant, setTenant } from 'gatepack/express';
    const createApp = ({ payments }) => async (req, res) =>
      res.json({ companyId: getTenant(req).companyId, chargeId: (await (await payments.post('/charges')).json()).id });
    ${samplesUnder('recipes.md', 'Unit tests')[0].replace('vi.', 'jest.')}`;
  writeFileSync(join(folder, 'recipe.test.ts'), `// @ts-nocheck\n${recipe}`);
  run(folder, 'npx', 'jest', '--preset', 'ts-jest');
}

export function checkBundles(tarball) {
  const folder = consumer('esbuild', tarball, 'express', 'esbuild');
  const banner = samplesUnder('hosts.md', 'Bundlers')[1].trim().replaceAll('"', '');
  for (const [name, ...flags] of [['app.cjs'], ['small.cjs', '--minify'], ['app.mjs', '--format=esm', banner]]) {
    // Written outside the project, where no package can be found.
    const bundle = join(scratch, name);
    run(
      folder,
      'npx',
      'esbuild',
      'app.mjs',
      '--bundle',
      '--platform=node',
      '--log-level=warning',
      `--outfile=${bundle}`,
      ...flags,
    );
    run(scratch, process.execPath, bundle);
  }
}

export function checkNest(tarball) {
  const nest = ['@nestjs/core', '@nestjs/common', '@nestjs/platform-express', 'reflect-metadata', 'rxjs'];
  const folder = consumer('nest', tarball, ...nest, ...TYPESCRIPT);
  writeFileSync(join(folder, 'filter.mts'), samplesUnder('hosts.md', 'NestJS')[0]);
  const flags = [
    '--strict',
    '--skipLibCheck',
    '--experimentalDecorators',
    '--module',
    'nodenext',
    '--target',
    'es2022',
  ];
  run(folder, 'npx', 'tsc', ...flags, 'app.mts');
  run(folder, process.execPath, 'app.mjs');
}
