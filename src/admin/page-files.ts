import { readFileSync } from 'node:fs';

// A browser hashes the text after it has turned CRLF into LF.
const read = (name: string) => readFileSync(new URL(`page/${name}`, import.meta.url), 'utf8').replaceAll('\r\n', '\n');

/** The build replaces this file with the texts themselves, so that a bundled app needs nothing from the disk. */
export const PAGE_FILES = {
  html: read('index.html'),
  scripts: ['dom.js', 'usage.js', 'keys.js', 'companies.js', 'status.js'].map(read),
  styles: read('status.css'),
};
