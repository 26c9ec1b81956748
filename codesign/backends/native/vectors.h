/* Defines BYTES, the width of this processor's vectors. The tests set it, to try the widths of other processors. */

#ifndef BYTES
#if defined(__AVX512F__)
#define BYTES 64
#elif defined(__AVX__)
#define BYTES 32
#else
#define BYTES 16
#endif
#endif
