// CommonJS, because `require` is the only way to load a package later and at once that bundlers can follow.
// A JSON Schema is compiled at set-up, which cannot wait for a promise, and an app with none should not load ajv.
exports.loadDraft7 = () => require('ajv').Ajv;
exports.loadDraft2019 = () => require('ajv/dist/2019.js').Ajv2019;
exports.loadDraft2020 = () => require('ajv/dist/2020.js').Ajv2020;
exports.loadFormats = () => require('ajv-formats');
