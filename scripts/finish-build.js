// What tsc does not emit: the status page, the configuration's JSON Schema, and the command's right to run.
import { chmodSync, cpSync, writeFileSync } from 'node:fs';
import { configJsonSchema } from '../dist/config/json-schema.js';

cpSync('src/admin/page', 'dist/admin/page', { recursive: true });
writeFileSync('dist/config.schema.json', `${JSON.stringify(configJsonSchema(), undefined, 2)}\n`);
chmodSync('dist/cli/bin.js', 0o755);
