// What tsc does not emit: the status page, the configuration's JSON Schema, and a CommonJS copy of the package.
import { chmodSync, cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { buildSync } from 'esbuild';

cpSync('src/validation/load-ajv.cjs', 'dist/validation/load-ajv.cjs');
chmodSync('dist/cli/bin.js', 0o755);

cpSync('src/admin/page', 'dist/admin/page', { recursive: true });
const { PAGE_FILES } = await import('../dist/admin/page-files.js');
writeFileSync('dist/admin/page-files.js', `export const PAGE_FILES = ${JSON.stringify(PAGE_FILES)};\n`);
rmSync('dist/admin/page', { recursive: true });

const { configJsonSchema } = await import('../dist/config/json-schema.js');
writeFileSync('dist/config.schema.json', `${JSON.stringify(configJsonSchema(), undefined, 2)}\n`);

// Node and bundlers never load this copy. It is for Jest, whose own `require` cannot load an ES module.
const commonJs = { format: 'cjs', platform: 'node', target: 'node20', supported: { 'dynamic-import': false } };
const modules = readdirSync('dist', { recursive: true }).filter((name) => /^(?!cli).*\.js$/.test(name));
buildSync({ ...commonJs, entryPoints: modules.map((name) => `dist/${name}`), outdir: 'dist/cjs' });
cpSync('src/validation/load-ajv.cjs', 'dist/cjs/validation/load-ajv.cjs');
writeFileSync('dist/cjs/package.json', '{ "type": "commonjs" }\n');
buildSync({
  ...commonJs,
  entryPoints: ['dist/auth/jwt/jose-parts.js'],
  outfile: 'dist/cjs/auth/jwt/jose-parts.js',
  bundle: true,
  banner: { js: `/*! This file holds a copy of jose.\n\n${readFileSync('node_modules/jose/LICENSE.md', 'utf8')}*/` },
});
