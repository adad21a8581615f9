import { readFile } from 'node:fs/promises';
import { parseJson } from '../codec/json.js';
import { lineAndColumn } from '../codec/place.js';
import { decodeFile } from '../codec/text-file.js';
import { InputError } from '../core/errors.js';
import { configError } from './tree.js';

/** Reads JSON, with comments and trailing commas allowed, if the name says so, and YAML otherwise. */
export async function readConfigFile(path: string): Promise<unknown> {
  const bytes = await readFile(path).catch(({ code }: NodeJS.ErrnoException) => {
    throw configError(path, code === 'ENOENT' ? 'there is no such file.' : `the file cannot be read (${code}).`);
  });
  try {
    // Some editors end a file with Ctrl-Z.
    const text = decodeFile(bytes, 'The file').replace(/\cZ\s*$/, '');
    return /\.jsonc?$/i.test(path) ? readJson(text) : await readYaml(text, path);
  } catch (error) {
    throw error instanceof InputError ? configError(path, error.message) : error;
  }
}

// What is taken out becomes spaces, so that a fault keeps its line and column. Strings are matched to skip them.
function readJson(text: string): unknown {
  const blank = (found: string) => (found.startsWith('"') ? found : found.replace(/[^\n]/g, ' '));
  const plain = text
    .replace(/"(?:[^"\\\n]|\\.)*"|\/\/.*|\/\*[\s\S]*?\*\//g, blank)
    .replace(/"(?:[^"\\\n]|\\.)*"|,(?=\s*[\]}])/g, blank);
  return plain.trim() === '' ? {} : parseJson(plain, { maxDepth: 32, numbers: 'exact', uniqueKeys: true });
}

async function readYaml(text: string, path: string): Promise<unknown> {
  const yaml = await import('yaml').catch(() => {
    throw configError(path, 'reading YAML needs the yaml package. Run "npm install yaml", or use a .json file.');
  });
  // With the failsafe schema every value stays text, so a password such as 0123 keeps its digits.
  const document = yaml.parseDocument(text, { schema: 'failsafe', merge: true, prettyErrors: false });
  const [fault] = [...document.errors, ...document.warnings];
  if (fault !== undefined) {
    const { line, column } = lineAndColumn(text, fault.pos[0]);
    // After a colon, the parser quotes the file, which may be at a secret.
    throw configError(path, `the YAML is not valid at line ${line}, column ${column}: ${fault.message.split(':')[0]}.`);
  }
  try {
    return document.toJS() || {};
  } catch {
    throw configError(path, 'an alias in the YAML cannot be resolved. Put quotes around a value that starts with "*".');
  }
}
