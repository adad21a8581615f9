import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { expect, test } from 'vitest';
import { tempFolder } from '../support/needs.js';
import { samples, trySample } from './samples.js';

/** The samples in a folder that has this build of the package, and its neighbours. */
function project(extension) {
  const folder = tempFolder();
  mkdirSync(join(folder, 'node_modules'));
  symlinkSync(resolve('.'), join(folder, 'node_modules/gatepack'));
  for (const name of ['express', 'koa', '@types'])
    symlinkSync(resolve('node_modules', name), join(folder, 'node_modules', name));
  const files = samples.map((_, index) => join(folder, `${index}.${extension}`));
  for (const [index, file] of files.entries()) writeFileSync(file, samples[index]);
  return { folder, files };
}

test("the README's servers run", async () => {
  const [onExpress, onKoa, , withRoute] = project('mjs').files;
  for (const file of [onExpress, onKoa, withRoute]) expect(await trySample(file)).toEqual([201, 422, 401]);
});

test('every sample in the README is strict TypeScript too', () => {
  const { folder, files } = project('mts');
  const args = ['--noEmit', '--strict', '--skipLibCheck', '--module', 'nodenext', '--types', 'node', ...files];
  expect(spawnSync(resolve('node_modules/.bin/tsc'), args, { cwd: folder, encoding: 'utf8' })).toMatchObject({
    stdout: '',
    status: 0,
  });
  expect(files).toHaveLength(4);
});

test('every link in the manual leads to something that the package ships', () => {
  const { files } = JSON.parse(readFileSync('package.json', 'utf8'));
  const isShipped = (path) => [...files, 'README.md'].includes(path.split('/')[0]);
  const pages = [
    'README.md',
    ...readdirSync('docs')
      .filter((name) => name.endsWith('.md'))
      .map((name) => `docs/${name}`),
  ];
  const broken = pages.flatMap((page) =>
    Array.from(readFileSync(page, 'utf8').matchAll(/\]\((?!http)([^)#]*)#?([^)]*)\)/g)).flatMap(
      ([link, path, anchor]) => {
        const target = path === '' ? page : join(dirname(page), path);
        const anchors = () =>
          readFileSync(target, 'utf8')
            .match(/^#+ .*/gm)
            .map((line) =>
              line
                .toLowerCase()
                .replace(/^#+ |[^\w -]/g, '')
                .replaceAll(' ', '-'),
            );
        return isShipped(target) && existsSync(target) && (anchor === '' || anchors().includes(anchor))
          ? []
          : `${page}: ${link}`;
      },
    ),
  );
  expect(broken).toEqual([]);
});
