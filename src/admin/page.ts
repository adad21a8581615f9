import { hash } from 'node:crypto';
import { readFileSync } from 'node:fs';

export interface Reply {
  readonly headers: Record<string, string>;
  readonly body: string;
}

export const PRIVATE = { 'Cache-Control': 'no-store', 'X-Content-Type-Options': 'nosniff' };

/** The page as one document that holds no data. Its policy allows its own script and styles, by hash, and no others. */
export function buildPage(keyHeader: string): Reply {
  // A browser hashes the text after it has turned CRLF into LF.
  const read = (name: string) =>
    readFileSync(new URL(`page/${name}`, import.meta.url), 'utf8').replaceAll('\r\n', '\n');
  const [script, styles] = [read('status.js'), read('status.css')];
  const source = (text: string) => `'sha256-${hash('sha256', text, 'base64')}'`;
  const policy = [
    "default-src 'none'",
    `script-src ${source(script)}`,
    `style-src ${source(styles)}`,
    "connect-src 'self'",
    'img-src data:',
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",
  ];
  const body = read('index.html')
    .replace('X-API-Key', () => keyHeader.replaceAll('&', '&amp;'))
    .replace(/<link rel="stylesheet"[^>]*>/, () => `<style>${styles}</style>`)
    .replace(/<script [^>]*>/, () => `<script type="module">${script}`);
  const headers = {
    ...PRIVATE,
    'Content-Type': 'text/html; charset=utf-8',
    'Content-Security-Policy': policy.join('; '),
    'Referrer-Policy': 'no-referrer',
  };
  return { headers, body };
}
