// Calls the orders example with a client that is typed from its document. To run it alone: node test/package/typed-client.js
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { project, run, scratch } from './projects.js';

export async function checkTypedClient() {
  // openapi-typescript needs the compiler API of TypeScript 5.
  const folder = project('a typed client', 'openapi-typescript@7', 'openapi-fetch', 'typescript@5', '@types/node@20');
  const node = (...args) => run(folder, process.execPath, ...args);
  cpSync('test/package/typed-client.mts', join(folder, 'client.mts'));

  for (const framework of ['express', 'koa']) {
    const env = { PORT: '0', GATEPACK_DB: join(folder, `${framework}.db`), REDIS_URL: '' };
    const example = spawn(process.execPath, ['--import', 'tsx', 'examples/orders/start.ts', framework], {
      env: { ...process.env, ...env, TSX_TSCONFIG_PATH: 'examples/tsconfig.json' },
      stdio: ['ignore', 'pipe', 'inherit'],
      timeout: 120_000,
    });
    const exited = once(example, 'exit');
    try {
      const [url, key] = await addressAndKey(example);
      node('node_modules/openapi-typescript/bin/cli.js', `${url}/docs/openapi.json`, '--output', 'orders.ts');
      node('node_modules/typescript/bin/tsc', '--strict', '--module', 'nodenext', '--types', 'node', 'client.mts');
      node('client.mjs', url, key);
    } finally {
      example.kill();
      await exited;
    }
  }
}

function addressAndKey(example) {
  return new Promise((resolve, reject) => {
    let output = '';
    example.stdout.on('data', (chunk) => {
      output += chunk;
      const found = /is on (http\S+) .*Your key is (\w+)\n/.exec(output);
      if (found) resolve(found.slice(1));
    });
    example.once('exit', () => reject(new Error(`The orders example ended before it listened.\n${output}`)));
  });
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  try {
    await checkTypedClient();
    console.log('The typed client works.');
  } finally {
    rmSync(scratch, { recursive: true, force: true });
  }
}
