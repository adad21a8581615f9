import { PassThrough } from 'node:stream';
import { tagOf } from './values.js';

/** A form from the `form-data` package, which is a stream of an older kind. */
export interface PackageForm {
  getBoundary(): string;
  getBuffer(): Buffer;
  on(event: 'error', listener: (error: Error) => void): unknown;
  pipe(destination: PassThrough): unknown;
}

// Asking for the global would load Node's own fetch, which a client that sends no forms never needs.
export function isFormData(value: unknown): value is FormData | PackageForm {
  return tagOf(value) === 'FormData';
}

/** Node's own Blob, or one from another library. */
export function isBlob(value: unknown): value is Blob {
  return /^(?:Blob|File)$/.test(tagOf(value)) && typeof (value as Blob).stream === 'function';
}

/** Encodes any library's form as multipart, and sets the headers that describe it. */
export async function encodeForm(
  form: FormData | PackageForm,
  headers: Record<string, string>,
): Promise<Uint8Array | PassThrough> {
  if ('getBoundary' in form) return encodePackageForm(form, headers);
  // Response knows only Node's own class, and would send any other as the text "[object FormData]".
  const own = new FormData();
  for (const [name, value] of form) {
    if (typeof value === 'string') own.append(name, value);
    else own.append(name, value instanceof Blob ? value : await copyOf(value), value.name);
  }
  const encoded = new Response(own);
  headers['content-type'] = encoded.headers.get('content-type') as string;
  return new Uint8Array(await encoded.arrayBuffer());
}

async function copyOf(file: Blob): Promise<Blob> {
  return new Blob([await file.arrayBuffer()], { type: file.type });
}

function encodePackageForm(form: PackageForm, headers: Record<string, string>): Uint8Array | PassThrough {
  headers['content-type'] = `multipart/form-data; boundary=${form.getBoundary()}`;
  try {
    return form.getBuffer();
  } catch {
    // It holds a stream, so it can be sent only once.
    const stream = new PassThrough();
    form.on('error', (error) => stream.destroy(error));
    form.pipe(stream);
    return stream;
  }
}
