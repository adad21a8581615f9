import { domainToASCII } from 'node:url';
import type { Ajv } from 'ajv';

/** Adds the four international formats of JSON Schema, which ajv-formats lacks. Each is judged by its ASCII form. */
export function addInternationalFormats(ajv: Ajv): void {
  const isUri = testOf(ajv, 'uri');
  const isReference = testOf(ajv, 'uri-reference');
  const isHostname = testOf(ajv, 'hostname');
  const isEmail = testOf(ajv, 'email');
  ajv.addFormat('iri', (text: string) => isUri(escapeNonAscii(text)));
  ajv.addFormat('iri-reference', (text: string) => isReference(escapeNonAscii(text)));
  ajv.addFormat('idn-hostname', (text: string) => isHostname(asciiHost(text)));
  ajv.addFormat('idn-email', (text: string) => {
    const at = text.lastIndexOf('@');
    return at > 0 && isEmail(`${text.slice(0, at).replace(NON_ASCII, 'a')}@${asciiHost(text.slice(at + 1))}`);
  });
}

const NON_ASCII = /[\u{a0}-\u{d7ff}\u{e000}-\u{10ffff}]/gu;

function testOf(ajv: Ajv, name: string): (text: string) => boolean {
  const format = ajv.formats[name] as RegExp | ((text: string) => boolean);
  return format instanceof RegExp ? (text) => format.test(text) : format;
}

function escapeNonAscii(text: string): string {
  return text.replace(NON_ASCII, '%80');
}

// Node's conversion is that of a URL, which would cut a path off or decode escapes. It is slow on a long text.
function asciiHost(text: string): string {
  return text.length > 1000 || /[\s/\\?#%]/.test(text) ? '' : domainToASCII(text);
}
