import express, { type Express } from 'express';
import { GatepackError, type KeyStore } from 'gatepack';
import { apiDocs, apiKeyAuth, getOperation, problemHandler, validateOpenApi } from 'gatepack/express';
import { loadOpenApi } from 'gatepack/openapi';

/** A small API whose auth and checks all come from its document. */
export async function createBookshop(keys: KeyStore): Promise<Express> {
  const api = await loadOpenApi(new URL('openapi.yaml', import.meta.url));
  const books = [{ id: 1, title: 'Middlemarch' }];
  const app = express();

  app.use(apiDocs({ document: api }));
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
