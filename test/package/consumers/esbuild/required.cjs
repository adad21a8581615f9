module.exports = require('gatepack');
