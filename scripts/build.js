import { ensureBuild } from './compile.js';

await ensureBuild();
