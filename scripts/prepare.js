/** All that the package ships: the build, and the client's type declarations. npm runs it on an install from git. */
import { generateApiTypes } from './api-types.js';
import { fail, succeeds } from './root.js';

await generateApiTypes();
const options = ['--declaration', '--emitDeclarationOnly', '--strict', '--skipLibCheck', '--types', 'node'];
const target = ['--module', 'nodenext', '--target', 'es2023', '--rootDir', '.', '--outDir', 'dist'];
if (!succeeds('node_modules/.bin/tsc', [...options, ...target, 'shared/client/index.ts'])) {
  fail("The client's types could not be built.");
}
