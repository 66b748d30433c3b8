"""Structures on a mesh."""

from meshes import Mesh, MeshError, build_mesh
