import Router from '@koa/router';
import { listen } from './http.js';

/** An app with a router, on either framework. `add` takes a method, a path, and middlewares with a neutral handler last. */
export function routedApp({ isKoa, Framework, handler }) {
  const app = isKoa ? new Framework() : Framework();
  const router = isKoa ? new Router({ sensitive: true }) : app;
  let isComplete = !isKoa;
  const complete = () => {
    if (!isComplete) app.use(router.routes());
    isComplete = true;
    return app;
  };
  return {
    use: (...middlewares) => middlewares.map((middleware) => app.use(middleware)),
    add: (method, path, ...stack) => router[method](path, ...stack.slice(0, -1), handler(stack.at(-1))),
    complete,
    listen: () => listen(isKoa ? complete().callback() : app),
  };
}
