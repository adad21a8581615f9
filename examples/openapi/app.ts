import { createRequire } from 'node:module';
import { dirname } from 'node:path';
import express, { type Express } from 'express';
import { GatepackError, type KeyStore } from 'gatepack';
import { apiKeyAuth, getOperation, problemHandler, validateOpenApi } from 'gatepack/express';
import { loadOpenApi } from 'gatepack/openapi';

// Without validatorUrl: null, Swagger UI would ask an outside service about the document.
const DOCS_PAGE = `<!doctype html>
<html lang="en">
<title>Bookshop</title>
<link rel="stylesheet" href="/swagger/swagger-ui.css">
<div id="docs"></div>
<script src="/swagger/swagger-ui-bundle.js"></script>
<script>SwaggerUIBundle({ url: '/openapi.json', dom_id: '#docs', validatorUrl: null });</script>`;

/** A small API whose auth and checks all come from its document. */
export async function createBookshop(keys: KeyStore): Promise<Express> {
  const api = await loadOpenApi(new URL('openapi.yaml', import.meta.url));
  const swagger = dirname(createRequire(import.meta.url).resolve('swagger-ui-dist/package.json'));
  const books = [{ id: 1, title: 'Middlemarch' }];
  const app = express();

  app.get('/', (_req, res) => res.send(DOCS_PAGE));
  app.get('/openapi.json', (_req, res) => res.json(api.document));
  app.use('/swagger', express.static(swagger));

  app.use(validateOpenApi(api, { security: { key: apiKeyAuth(keys) }, unknownPaths: 'reject', responses: 'report' }));
  app.get('/v1/books', (req, res) => res.json(books.slice(0, getOperation(req).query.limit as number)));
  app.post('/v1/books', (req, res) => {
    books.push({ id: books.length + 1, title: req.body.title });
    res.status(201).json(books.at(-1));
  });
  app.get('/v1/books/:id', (req, res) => {
    const book = books.find(({ id }) => id === getOperation(req).params.id);
    if (book === undefined) throw new GatepackError('book_not_found', 'There is no such book.', { status: 404 });
    res.json(book);
  });
  return app.use(problemHandler());
}
