project(
  'fastmsm', 'c', 'cython',
  version: run_command(
    'python3', '-c', 'import sys; exec(open(sys.argv[1]).read()); print(__version__)',
    files('src/fastmsm/_version.py'),
    check: true,
  ).stdout().strip(),
  meson_version: '>=1.3',
  default_options: ['buildtype=release', 'c_std=gnu11,c11'],
)

fs = import('fs')
py = import('python').find_installation(pure: false)
cc = meson.get_compiler('c')
kernels = 'src/fastmsm/_kernels'

checked = get_option('checked').to_string('True', 'False')
cython_args = [
  '-3', '-I', meson.current_source_dir() / 'src',
  '-X', 'cdivision=True,wraparound=False',
  '-X', 'boundscheck=' + checked + ',initializedcheck=' + checked,
]
# Fused multiply-adds, but no -ffast-math: the kernels rely on NaN and on the order of sums.
c_args = cc.get_supported_arguments('-ffp-contract=fast', '-fno-math-errno', '-Wno-psabi')
# Their loops clear and copy a few vectors, which is quicker than a call of memset or memcpy.
c_args += cc.get_supported_arguments('-fno-tree-loop-distribute-patterns')

# Module name: [source, extra flags]. The hot kernels are built once for each instruction set.
instruction_sets = {'baseline': []}
if host_machine.cpu_family() == 'x86_64' and cc.get_argument_syntax() == 'gcc'
  avx2 = ['-mavx2', '-mfma']
  instruction_sets += {'avx2': avx2, 'avx512': avx2 + ['-mavx512f', '-mavx512dq', '-mavx512vl']}
endif
modules = {}
foreach name : ['core', 'entry_times']
  foreach instructions, flags : instruction_sets
    modules += {name + '_' + instructions: [name, flags]}
  endforeach
endforeach
foreach name : ['collapse', 'cpu', 'decode', 'product_limit', 'regression']
  modules += {name: [name, []]}
endforeach

foreach name, recipe : modules
  py.extension_module(
    name,
    fs.copyfile(kernels / recipe[0] + '.pyx', name + '.pyx'),
    cython_args: cython_args + ['--module-name', 'fastmsm._kernels.' + name],
    c_args: c_args + recipe[1],
    include_directories: kernels,
    install: true,
    subdir: 'fastmsm/_kernels',
  )
endforeach

# All else in the package is installed, but for the kernels' sources and what builds leave behind.
list_unwanted = '''
import pathlib, sys
package = pathlib.Path(sys.argv[1])
for path in package.rglob("*"):
    if path.suffix in (".pyx", ".pxd", ".h", ".c", ".so", ".pyd", ".pyc"):
        print(path.relative_to(package).as_posix())
'''
unwanted = run_command(
  py, '-c', list_unwanted, meson.current_source_dir() / 'src/fastmsm',
  check: true,
).stdout().splitlines()
install_subdir('src/fastmsm', install_dir: py.get_install_dir(), exclude_files: unwanted)
